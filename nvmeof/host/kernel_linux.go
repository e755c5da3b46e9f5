package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// linux is the kernel whose /dev and /sys are below the named directory.
type linux string

func systemKernel() kernel { return linux("/") }

func (k linux) path(elem ...string) string {
	return filepath.Join(string(k), filepath.Join(elem...))
}

func (k linux) openFabrics() (*os.File, error) {
	f, err := os.OpenFile(k.path("dev/nvme-fabrics"), os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w (run modprobe nvme_tcp, or nvme_rdma): %w", err, errors.ErrUnsupported)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w (run as root)", err)
	}
	return f, err
}

func (k linux) check() error {
	f, err := k.openFabrics()
	if err != nil {
		return err
	}
	return f.Close()
}

func (k linux) connect(t fabrics.Transport, options string) (string, error) {
	f, err := k.openFabrics()
	if err != nil {
		return "", err
	}
	defer f.Close()
	if err := k.supports(options); err != nil {
		return "", err
	}
	if _, err := f.WriteString(options); err != nil {
		return "", k.explain(t, options, err)
	}
	reply := make([]byte, 256)
	n, err := f.Read(reply)
	if err != nil {
		return "", err
	}
	var instance uint32
	if _, err := fmt.Sscanf(string(reply[:n]), "instance=%d", &instance); err != nil {
		return "", fmt.Errorf("the kernel's reply %q names no controller", reply[:n])
	}
	return fmt.Sprint("nvme", instance), nil
}

// explain wraps the kernel's refusal of options in what it means.
func (k linux) explain(t fabrics.Transport, options string, err error) error {
	o := parseOptions(options)
	_, tls := o["tls"]
	_, secret := o["dhchap_secret"]
	hint := k.hint(t, err)
	switch {
	case errors.Is(err, unix.EKEYREJECTED):
		return fmt.Errorf("%w: %w (the target has another secret for this host, or for itself)", fabrics.ErrAuthentication, err)
	case errors.Is(err, unix.ENOKEY) && tls:
		return fmt.Errorf("%w: %w (the keyring has no TLS key for this host and subsystem)", fabrics.ErrNoSecret, err)
	case errors.Is(err, unix.ENOKEY):
		return fmt.Errorf("%w: %w (the target demands in-band authentication)", fabrics.ErrNoSecret, err)
	case errors.Is(err, unix.EOPNOTSUPP):
		hint = " (the target may demand secure concatenation; set Options.Concat)"
	case errors.Is(err, unix.EALREADY), errors.Is(err, unix.EINVAL):
	case tls:
		hint += " (TLS needs a running tlshd, and the same key at both ends)"
	case secret:
		hint += " (a wrong secret can show as this, too)"
	}
	return fmt.Errorf("%w%s", err, hint)
}

// hint says what may lie behind a failure to connect.
func (k linux) hint(t fabrics.Transport, err error) string {
	module := "nvme_" + t.String()
	_, missing := os.Stat(k.path("sys/module", module))
	switch {
	case errors.Is(err, unix.EINVAL) && missing != nil:
		return " (run modprobe " + module + ")"
	case errors.Is(err, unix.EINVAL):
		return " (the kernel log names the option or value that it refused)"
	case errors.Is(err, unix.EIO):
		return " (the target refused; it may not allow this host, and the kernel log says more)"
	}
	return ""
}

func (k linux) disconnect(c kernelController) error { return k.set(c, "delete_controller", "1") }

func (k linux) set(c kernelController, attr, value string) error {
	// Working below the open directory, we cannot reach a successor's files.
	dir, err := os.OpenRoot(k.path("sys/class/nvme", c.name))
	if err != nil {
		return unlessGone(err)
	}
	defer dir.Close()
	if info, err := dir.Stat("."); err != nil || serial(info) != c.serial {
		return unlessGone(err)
	}
	f, err := dir.OpenFile(attr, os.O_WRONLY, 0)
	if err != nil {
		return unlessGone(err)
	}
	defer f.Close()
	_, err = f.WriteString(value)
	return unlessGone(err)
}

func (k linux) idle(device string) error {
	// An exclusive open fails while a file system, swap, device-mapper or MD
	// holds the disk or one of its partitions; see open(2).
	f, err := os.OpenFile(k.path(device), os.O_RDONLY|os.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s is mounted or held: %w", device, unix.EBUSY)
	}
	if err != nil {
		return err
	}
	f.Close()
	// Virtual machines and databases open a disk without claiming it, or its
	// generic character device for passthrough.
	generic := strings.Replace(device, "/nvme", "/ng", 1)
	descriptors, err := filepath.Glob(k.path("proc/[0-9]*/fd/*"))
	for _, fd := range descriptors {
		if file, _ := os.Readlink(fd); file == device || file == generic || strings.HasPrefix(file, device+"p") {
			pid := filepath.Base(filepath.Dir(filepath.Dir(fd)))
			return fmt.Errorf("process %s has %s open: %w", pid, file, unix.EBUSY)
		}
	}
	return err
}
