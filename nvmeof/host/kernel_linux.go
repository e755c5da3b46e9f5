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

func (k linux) exists(name string) bool {
	_, err := os.Stat(k.path(name))
	return err == nil
}

func (k linux) glob(elem ...string) []string {
	matches, _ := filepath.Glob(k.path(elem...)) // The patterns are our own.
	return matches
}

// readAttr returns the text of a small file, or "" if it cannot be read.
func readAttr(elem ...string) string {
	b, _ := os.ReadFile(filepath.Join(elem...))
	return strings.TrimSpace(string(b))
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
	name := fmt.Sprint("nvme", instance)
	_ = k.register(name) // Registering is optional, and /run may be read-only.
	return name, nil
}

// explain wraps the kernel's refusal of options in what it means.
func (k linux) explain(t fabrics.Transport, options string, err error) error {
	o := parseOptions(options)
	_, tls := o["tls"]
	_, secret := o["dhchap_secret"]
	hint := k.hint(t, err)
	if secret && errors.Is(err, unix.EIO) {
		if missing := k.checkAuth(); missing != nil {
			return fmt.Errorf("%w%s; %w", err, hint, missing)
		}
	}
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

// hint returns the likely cause of a failure to connect.
func (k linux) hint(t fabrics.Transport, err error) string {
	module := "nvme_" + t.String()
	switch {
	case errors.Is(err, unix.EINVAL) && !k.exists("sys/module/"+module):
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
	// Opening files below the open directory ensures that they are not those of a later
	// controller with the same name.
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
