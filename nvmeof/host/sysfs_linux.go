package host

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// serial is the inode of a controller's directory, which sysfs does not reuse.
func serial(dir fs.FileInfo) uint64 { return dir.Sys().(*syscall.Stat_t).Ino }

func (k linux) controllers() ([]kernelController, error) { return k.subsystem("") }

// subsystem lists the controllers of every subsystem if nqn is empty.
func (k linux) subsystem(nqn fabrics.NQN) ([]kernelController, error) {
	entries, err := os.ReadDir(k.path("sys/class/nvme"))
	if unlessGone(err) != nil {
		return nil, err
	}
	var all []kernelController
	for _, e := range entries {
		if nqn != "" {
			if b, _ := os.ReadFile(k.path("sys/class/nvme", e.Name(), "subsysnqn")); len(b) > 0 && string(b) != string(nqn)+"\n" {
				continue
			}
		}
		switch c, err := k.controller(e.Name()); {
		case err == nil && c.name != "" && (nqn == "" || c.path.nqn == nqn):
			all = append(all, c)
		case unlessGone(err) != nil:
			return nil, err
		}
	}
	if len(all) == 0 {
		return nil, nil
	}
	tables, err := k.bootTables()
	if err != nil {
		return nil, err
	}
	for i, c := range all {
		all[i].boot = slices.ContainsFunc(tables, func(table []byte) bool { return tableNames(table, c.path.nqn) })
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

// controller returns zero unless the transport is TCP or RDMA. The attributes that
// it can do without are those that some kernels lack.
func (k linux) controller(name string) (c kernelController, err error) {
	dir := k.path("sys/class/nvme", name)
	optional := func(file string) string {
		b, readErr := os.ReadFile(filepath.Join(dir, file))
		err = cmp.Or(err, unlessGone(readErr))
		return strings.TrimSuffix(string(b), "\n")
	}
	var missing string
	required := func(file string) string {
		value := optional(file)
		if value == "" {
			missing = cmp.Or(missing, file)
		}
		return value
	}
	transport, unknown := fabrics.ParseTransport(required("transport"))
	if unknown != nil && missing == "" {
		return c, err
	}
	c = parseAddress(transport, required("address"))
	c.name, c.path.nqn = name, fabrics.NQN(required("subsysnqn"))
	// The state is read last, to tell a kernel that lacks an attribute from a
	// controller that is coming or going.
	c.host, c.state = fabrics.NQN(optional("hostnqn")), optional("state")
	switch {
	case err != nil, missing != "" && (c.state == "" || c.state == "new" || c.leaving()):
		return kernelController{}, err
	case missing != "":
		return kernelController{}, fmt.Errorf("this kernel shows no %s for %s in sysfs: %w", missing, name, errors.ErrUnsupported)
	}
	c.state = cmp.Or(c.state, "live")
	entries, listErr := os.ReadDir(dir)
	for _, e := range entries {
		if m := namespaceName.FindStringSubmatch(e.Name()); m != nil {
			device := "/dev/" + m[1] + m[2]
			c.disks = append(c.disks, device)
			ns := k.namespace(filepath.Join(dir, e.Name()), device)
			if ns.Device != "" {
				c.devices = append(c.devices, device)
			}
			if ns.ID != 0 {
				c.namespaces = append(c.namespaces, ns)
			}
		}
	}
	slices.Sort(c.devices)
	slices.SortFunc(c.namespaces, func(a, b Namespace) int { return cmp.Compare(a.ID, b.ID) })
	if seconds, err := strconv.Atoi(readAttr(dir, "ctrl_loss_tmo")); err == nil { // or "off"
		c.lossTimeout = cmp.Or(time.Duration(seconds)*time.Second, -1)
	}
	c.owner, c.tls = readAttr(k.path(registry, name, "owner")), readAttr(dir, "tls_key") != ""
	if c.hostSecret = readSecret(dir, "dhchap_secret"); c.hostSecret != "" {
		c.controllerSecret = readSecret(dir, "dhchap_ctrl_secret")
	}
	c.discovery = c.path.nqn == fabrics.DiscoveryNQN || readAttr(dir, "cntrltype") == "discovery"
	info, statErr := os.Stat(dir)
	if err = cmp.Or(err, listErr, statErr); err == nil {
		c.serial = serial(info)
	}
	return c, err
}

// namespace reads the directory of one path's namespace. Its ID is zero if that is
// coming or going.
func (k linux) namespace(dir, device string) (ns Namespace) {
	id, _ := strconv.ParseInt(readAttr(dir, "nsid"), 10, 64) // The kernel prints it as signed.
	ns.ID, ns.ANA = uint32(id), fabrics.ANAState(readAttr(dir, "ana_state"))
	// The attribute uuid would show the NGUID in place of a missing UUID.
	ns.UUID, _ = fabrics.ParseUUID(strings.TrimPrefix(readAttr(dir, "wwid"), "uuid."))
	ns.NGUID, _ = fabrics.ParseUUID(readAttr(dir, "nguid"))
	sectors, _ := strconv.ParseInt(readAttr(dir, "size"), 10, 64)
	// The block device can follow its path by a moment, and so can its size.
	if k.exists(device) {
		ns.Device = device
		if shared, err := strconv.ParseInt(readAttr(k.path("sys/block", filepath.Base(device), "size")), 10, 64); err == nil {
			sectors = min(sectors, shared)
		}
	}
	ns.Size = sectors * 512
	return ns
}

// readSecret returns "" for an attribute that is missing or says "none".
func readSecret(dir, file string) Secret {
	if text := readAttr(dir, file); strings.HasPrefix(text, "DHHC-1:") {
		return Secret(text)
	}
	return ""
}

// parseAddress reads the attribute "address" of a controller.
func parseAddress(t fabrics.Transport, text string) kernelController {
	fields := parseOptions(text)
	c := kernelController{
		path:   place{endpoint: endpointOf(t, netip.AddrPort{})},
		local:  parseAddr(fields["host_traddr"]),
		link:   fields["host_iface"],
		source: parseAddr(fields["src_addr"]),
	}
	if ip := parseAddr(fields["traddr"]); ip.IsValid() {
		// A link-local address gets its link from any of three options.
		ip = ip.WithZone(cmp.Or(ip.Zone(), c.link, c.local.Zone()))
		port, _ := strconv.ParseUint(strings.TrimPrefix(fields["trsvcid"], "+"), 0, 16) // The kernel takes any base.
		c.path.endpoint = endpointOf(t, netip.AddrPortFrom(ip, cmp.Or(uint16(port), fabrics.IOPort)))
	}
	return c
}

// The kernel reads 192.0.2.007 as decimal, where package netip refuses it.
var leadingZeros = regexp.MustCompile(`(^|\.)0+(\d)`)

// parseAddr parses an address in any of the spellings that the kernel accepts.
func parseAddr(s string) netip.Addr {
	ip, err := netip.ParseAddr(s)
	if err != nil {
		ip, _ = netip.ParseAddr(leadingZeros.ReplaceAllString(s, "$1$2"))
	}
	return plain(nameZone(ip))
}
