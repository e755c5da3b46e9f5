package host

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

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
	if _, err := f.WriteString(options); err != nil {
		return "", fmt.Errorf("%w%s", err, k.hint(t, err))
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

func (k linux) disconnect(c kernelController) error {
	// Working below the open directory, we cannot reach a successor's files.
	dir, err := os.OpenRoot(k.path("sys/class/nvme", c.name))
	if err != nil {
		return unlessGone(err)
	}
	defer dir.Close()
	if info, err := dir.Stat("."); err != nil || serial(info) != c.serial {
		return unlessGone(err)
	}
	f, err := dir.OpenFile("delete_controller", os.O_WRONLY, 0)
	if err != nil {
		return unlessGone(err)
	}
	defer f.Close()
	_, err = f.WriteString("1")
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
	// Virtual machines and databases open a disk without claiming it.
	descriptors, err := filepath.Glob(k.path("proc/[0-9]*/fd/*"))
	for _, fd := range descriptors {
		if file, _ := os.Readlink(fd); file == device || strings.HasPrefix(file, device+"p") {
			pid := filepath.Base(filepath.Dir(filepath.Dir(fd)))
			return fmt.Errorf("process %s has %s open: %w", pid, file, unix.EBUSY)
		}
	}
	return err
}

// serial is the inode of a controller's directory, which sysfs does not reuse.
func serial(dir fs.FileInfo) uint64 { return dir.Sys().(*syscall.Stat_t).Ino }

func (k linux) controllers() ([]kernelController, error) {
	entries, err := os.ReadDir(k.path("sys/class/nvme"))
	if unlessGone(err) != nil {
		return nil, err
	}
	var all []kernelController
	for _, e := range entries {
		switch c, err := k.controller(e.Name()); {
		case err == nil && c.path.addr.IsValid():
			all = append(all, c)
		case unlessGone(err) != nil:
			return nil, err
		}
	}
	return all, nil
}

// unlessGone drops an error that comes from a controller having been deleted.
func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}

// A namespace's directory is nvmeSnN, or nvmeScCnN for one path of nvmeSnN.
var namespaceName = regexp.MustCompile(`^(nvme\d+)(?:c\d+)?(n\d+)$`)

// controller leaves the path zero unless the transport is TCP or RDMA.
func (k linux) controller(name string) (c kernelController, err error) {
	dir := k.path("sys/class/nvme", name)
	attr := func(file string) string {
		b, readErr := os.ReadFile(filepath.Join(dir, file))
		err = cmp.Or(err, readErr)
		return strings.TrimSuffix(string(b), "\n")
	}
	transport, unknown := fabrics.ParseTransport(attr("transport"))
	if unknown != nil {
		return c, err
	}
	address := make(map[string]string)
	for pair := range strings.SplitSeq(attr("address"), ",") {
		key, value, _ := strings.Cut(pair, "=")
		address[key] = value
	}
	port, _ := strconv.ParseUint(address["trsvcid"], 10, 16)
	remote := netip.AddrPortFrom(parseAddr(address["traddr"]), cmp.Or(uint16(port), fabrics.IOPort))
	c = kernelController{
		name:  name,
		path:  PathID{fabrics.NQN(attr("subsysnqn")), endpointOf(transport, remote)},
		host:  fabrics.NQN(attr("hostnqn")),
		local: parseAddr(address["host_traddr"]),
		link:  address["host_iface"],
		state: attr("state"),
	}
	entries, listErr := os.ReadDir(dir)
	for _, e := range entries {
		if m := namespaceName.FindStringSubmatch(e.Name()); m != nil {
			device := "/dev/" + m[1] + m[2]
			c.disks = append(c.disks, device)
			// The block device can follow its path by a moment.
			if _, err := os.Stat(k.path(device)); err == nil {
				c.devices = append(c.devices, device)
			}
		}
	}
	slices.Sort(c.devices)
	key, _ := os.ReadFile(filepath.Join(dir, "tls_key")) // Kernels without TLS lack it.
	c.tls = len(key) > 0
	kind, _ := os.ReadFile(filepath.Join(dir, "cntrltype")) // Old kernels lack it.
	c.discovery = c.path.nqn == fabrics.DiscoveryNQN || string(kind) == "discovery\n"
	info, statErr := os.Stat(dir)
	if err = cmp.Or(err, listErr, statErr); err == nil {
		c.serial = serial(info)
	}
	return c, err
}

// parseAddr undoes the ways in which whoever connected may have spelled an
// address. The kernel heeds a zone only on a link-local one.
func parseAddr(s string) netip.Addr {
	ip, _ := netip.ParseAddr(s)
	if !ip.IsLinkLocalUnicast() {
		return ip.Unmap().WithZone("")
	}
	if index, err := strconv.Atoi(ip.Zone()); err == nil {
		if link, err := net.InterfaceByIndex(index); err == nil {
			return ip.WithZone(link.Name)
		}
	}
	return ip
}
