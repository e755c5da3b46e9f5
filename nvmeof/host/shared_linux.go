package host

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// This file is about sharing the kernel's connections with other programs.

// tryLock locks one byte of /dev/nvme-fabrics, which every container that can connect
// has. The kernel releases it when a process dies, but not before its last write ends.
func (k linux) tryLock(nqn fabrics.NQN) (unlock func(), err error) {
	f, err := k.openFabrics()
	if err != nil {
		return nil, err
	}
	h := fnv.New64a()
	h.Write([]byte(nqn))
	if err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: int64(h.Sum64() >> 2), Len: 1}); err != nil {
		f.Close()
		return nil, os.NewSyscallError("fcntl", err)
	}
	return func() { f.Close() }, nil
}

// bootTables returns the firmware's NVMe Boot Firmware Tables, which only root can read.
func (k linux) bootTables() (tables [][]byte, err error) {
	for _, file := range k.glob("sys/firmware/acpi/tables/NBFT*") {
		table, err := os.ReadFile(file)
		if err != nil && !errors.Is(err, fs.ErrPermission) {
			return nil, err
		}
		tables = append(tables, table)
	}
	return tables, nil
}

// tableNames reports whether a boot table names a subsystem. Its heap holds each NQN as a
// string that ends with NUL. Looking for that, and not at the descriptors, also covers
// the other paths to the boot disk and a table that is malformed or of a later revision.
func tableNames(table []byte, nqn fabrics.NQN) bool {
	for rest, found := table, nqn != ""; found; {
		if _, rest, found = bytes.Cut(rest, []byte(nqn)); found && (len(rest) == 0 || rest[0] <= ' ') {
			return true
		}
	}
	return false
}

// registry is where nvme-cli 3 records the owner of each controller.
const registry = "run/nvme/registry"

// register replaces the entry that an earlier controller of this name may have left. An
// entry must appear whole. Its seqnum keeps the udev rule for the earlier controller from
// removing it.
func (k linux) register(name string) error {
	if err := os.MkdirAll(k.path(registry), 0o755); err != nil {
		return err
	}
	entry, draft := k.path(registry, name), k.path(registry, "."+name+"."+owner)
	defer os.RemoveAll(draft)
	write := func(attr, value string) error {
		return os.WriteFile(filepath.Join(draft, attr), []byte(value+"\n"), 0o644)
	}
	if err := cmp.Or(os.RemoveAll(entry), os.MkdirAll(draft, 0o755),
		write("owner", owner), write("seqnum", readAttr(k.path("sys/kernel/uevent_seqnum")))); err != nil {
		return err
	}
	return os.Rename(draft, entry)
}

// changeRule matches a udev rule for the event "discovery log page changed".
var changeRule = regexp.MustCompile(`(?mi)^[^#\n]*NVME_AEN}=="0x70f002"`)

func (k linux) autoconnectRules() string {
	if !k.exists("run/udev/control") {
		return ""
	}
	var seen []string // A file hides those of its name in later directories; see udev(7).
	for _, dir := range []string{"etc", "run", "usr/local/lib", "usr/lib", "lib"} {
		for _, file := range k.glob(dir, "udev/rules.d/*nvm*.rules") {
			if !slices.Contains(seen, filepath.Base(file)) && changeRule.MatchString(readAttr(file)) {
				return file
			}
			seen = append(seen, filepath.Base(file))
		}
	}
	return ""
}

func (k linux) daemons() (found []string) {
	for _, file := range k.glob("proc/[0-9]*/cmdline") {
		args := strings.Split(readAttr(file), "\x00")
		if strings.HasPrefix(filepath.Base(args[0]), "python") {
			args = slices.DeleteFunc(args[1:], func(arg string) bool { return strings.HasPrefix(arg, "-") })
		}
		if len(args) == 0 {
			continue
		}
		if name := filepath.Base(args[0]); name == "stafd" || name == "stacd" || name == "nvme-discoverd" { //nolint:misspell // That is its name.
			found = append(found, fmt.Sprintf("%s (process %s)", name, filepath.Base(filepath.Dir(file))))
		}
	}
	return found
}
