package host

import (
	"cmp"
	"errors"
	"io/fs"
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
	port, _ := strconv.ParseUint(address["trsvcid"], 0, 16) // The kernel takes any base.
	remote := netip.AddrPortFrom(parseAddr(address["traddr"]), cmp.Or(uint16(port), fabrics.IOPort))
	c = kernelController{
		name:   name,
		path:   place{fabrics.NQN(attr("subsysnqn")), endpointOf(transport, remote)},
		host:   fabrics.NQN(attr("hostnqn")),
		local:  parseAddr(address["host_traddr"]),
		link:   address["host_iface"],
		source: parseAddr(address["src_addr"]),
		state:  attr("state"),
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

// parseAddr undoes the ways in which whoever connected may have spelled an address.
func parseAddr(s string) netip.Addr {
	ip, _ := netip.ParseAddr(s)
	return plain(nameZone(ip))
}
