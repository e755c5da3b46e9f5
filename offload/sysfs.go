package offload

import (
	"errors"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/Mellanox/rdmamap"
)

// DeviceInfo describes an RDMA device, as Linux shows it in sysfs.
type DeviceInfo struct {
	Name        string
	IWARP       bool     // otherwise it speaks RoCE or InfiniBand
	Ports       []int    // their numbers
	Links       []string // the network interfaces that it serves
	CharDevices []string // the files under /dev that a container needs
}

func (d DeviceInfo) clone() DeviceInfo {
	d.Ports, d.Links, d.CharDevices = slices.Clone(d.Ports), slices.Clone(d.Links), slices.Clone(d.CharDevices)
	return d
}

// Devices lists the RDMA devices by name. It needs neither cgo nor privileges.
// Without Linux's RDMA drivers, the list is empty.
func Devices() ([]DeviceInfo, error) {
	// rdmamap gives an empty list for any error.
	if _, err := os.ReadDir(rdmamap.RdmaClassDir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, errorf(err, "list RDMA devices")
	}
	var devices []DeviceInfo
	for _, name := range slices.Sorted(slices.Values(rdmamap.GetRdmaDeviceList())) {
		devices = append(devices, describe(name))
	}
	return devices, nil
}

func describe(name string) DeviceInfo {
	dir := filepath.Join(rdmamap.RdmaClassDir, name)
	info := DeviceInfo{
		Name:        name,
		IWARP:       strings.HasSuffix(readLine(filepath.Join(dir, "node_type")), "RNIC"),
		CharDevices: rdmamap.GetRdmaCharDevices(name),
	}
	links := make(map[string]bool)
	for _, port := range rdmamap.GetPorts(name) {
		if n, err := strconv.Atoi(port); err == nil {
			info.Ports = append(info.Ports, n)
		}
		gids := filepath.Join(dir, rdmamap.RdmaPortsdir, port, rdmamap.RdmaGidAttrDir, rdmamap.RdmaGidAttrNdevDir)
		for _, gid := range readNames(gids) {
			links[readLine(filepath.Join(gids, gid))] = true
		}
	}
	delete(links, "") // unused GIDs cannot be read
	if len(links) == 0 {
		// InfiniBand GIDs name no interface, and rdmamap's look-up for IPoIB
		// compares the wrong GUID. Those interfaces share the PCI function.
		for _, link := range readNames(filepath.Join(dir, "device", "net")) {
			links[link] = true
		}
	}
	info.Links = slices.Sorted(maps.Keys(links))
	slices.Sort(info.Ports)
	return info
}

// readLine returns the text of a sysfs attribute, or "" if it has none.
func readLine(path string) string {
	b, _ := os.ReadFile(path)
	return strings.TrimSpace(string(b))
}

func readNames(dir string) (names []string) {
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

// DeviceFor returns the RDMA device that serves a local address. The error is
// [syscall.EADDRNOTAVAIL] if no interface has addr, and [syscall.ENODEV] if its
// interface has no RDMA device.
func DeviceFor(addr netip.Addr) (DeviceInfo, error) {
	link, err := linkOf(addr)
	if err != nil {
		return DeviceInfo{}, errorf(err, "find the interface that has %q", addr)
	}
	devices, err := Devices()
	if err != nil {
		return DeviceInfo{}, err
	}
	for _, d := range devices {
		if slices.Contains(d.Links, link) {
			return d, nil
		}
	}
	return DeviceInfo{}, errorf(syscall.ENODEV, "%q is on %q, which has no RDMA device (\"rdma link add\" makes a soft one)", addr, link)
}

func linkOf(addr netip.Addr) (string, error) {
	links, err := net.Interfaces()
	if err != nil {
		return "", err
	}
	want, zone := addr.Unmap().WithZone(""), addr.Zone()
	for _, link := range links {
		if zone != "" && zone != link.Name && zone != strconv.Itoa(link.Index) {
			continue
		}
		addrs, err := link.Addrs()
		if err != nil {
			return "", err
		}
		for _, a := range addrs {
			if p, err := netip.ParsePrefix(a.String()); err == nil && p.Addr() == want {
				return link.Name, nil
			}
		}
	}
	return "", syscall.EADDRNOTAVAIL
}

// Counters returns the current values of a port's standard and driver-specific
// counters, by the kernel's names. A counter that cannot be read is 0.
func (d DeviceInfo) Counters(port int) (map[string]uint64, error) {
	// A device may have either set alone, which GetRdmaSysfsAllStats hides.
	standard, err1 := rdmamap.GetRdmaSysfsStats(d.Name, port)
	driver, err2 := rdmamap.GetRdmaSysfsHwStats(d.Name, port)
	if err1 != nil && err2 != nil {
		return nil, errorf(err1, "read the counters of port %d of %q", port, d.Name)
	}
	counters := make(map[string]uint64)
	for _, c := range slices.Concat(driver, standard) {
		counters[c.Name] = c.Value
	}
	delete(counters, "lifespan") // a setting, which the kernel keeps among them
	return counters, nil
}
