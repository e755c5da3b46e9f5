package nvmet

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// sysfs is the real system, named by its mount point.
type sysfs string

func newSystem(root string) (system, error) {
	root, err := filepath.Abs(root)
	return sysfs(root), err
}

func (s sysfs) path(name string) string { return filepath.Join(string(s), name) }

func (s sysfs) mkdir(name string) error           { return os.Mkdir(s.path(name), 0o755) }
func (s sysfs) symlink(target, name string) error { return os.Symlink(s.path(target), s.path(name)) }
func (s sysfs) remove(name string) error          { return os.Remove(s.path(name)) }

func (s sysfs) list(dir string) ([]string, error) {
	entries, err := os.ReadDir(s.path(dir))
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

func (s sysfs) read(name string) (string, error) {
	b, err := os.ReadFile(s.path(name))
	return strings.TrimSuffix(string(b), "\n"), err
}

func (s sysfs) write(name, value string) error {
	f, err := os.OpenFile(s.path(name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString(value + "\n")
	return errors.Join(err, f.Close())
}

func (s sysfs) inode(name string) (uint64, error) {
	var st unix.Stat_t
	if err := unix.Lstat(s.path(name), &st); err != nil {
		return 0, &fs.PathError{Op: "lstat", Path: s.path(name), Err: err}
	}
	return st.Ino, nil
}

func (sysfs) blockDevice(file string) (string, error) {
	var st unix.Stat_t
	if err := unix.Stat(file, &st); err != nil {
		return "", &fs.PathError{Op: "stat", Path: file, Err: err}
	}
	if st.Mode&unix.S_IFMT != unix.S_IFBLK {
		return "", nil
	}
	dev := uint64(st.Rdev) //nolint:unconvert // It has 32 bits on MIPS.
	return fmt.Sprintf("dev/block/%d:%d", unix.Major(dev), unix.Minor(dev)), nil
}

func (sysfs) links() ([]netmon.Link, error) { return netmon.Links() }

func (sysfs) dualStack() bool {
	b, _ := os.ReadFile("/proc/sys/net/ipv6/bindv6only") // If it cannot be read, assume IPv6 only.
	return string(b) == "0\n"
}
