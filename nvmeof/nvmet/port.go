package nvmet

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unicode"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Port describes an address at which the target listens.
type Port struct {
	// ID tells the target's ports apart.
	ID uint16

	// Transport is required. The kernel treats all kinds of RDMA alike.
	Transport fabrics.Transport

	// Addr is a local or wildcard address; an IPv6 link-local one needs its
	// zone. Port 0 means [fabrics.IOPort].
	Addr netip.AddrPort

	// Security may be [fabrics.TLS13] for TCP, from Linux 6.7. The handshake needs
	// tlshd, and keys in the keyring .nvme. Hosts must then use TLS, unless
	// SecureChannel is [fabrics.SecureNotRequired].
	Security      fabrics.Security
	SecureChannel fabrics.Requirement

	// InlineDataSize is how many bytes a command may carry in its capsule.
	// Zero leaves the transport's default.
	InlineDataSize int

	// Offload tunes the port for offloaded subsystems. It need not be set.
	Offload PortOffload

	// Subsystems are published on the port, as by [Target.Publish].
	Subsystems []fabrics.NQN
}

func (p Port) validate() error {
	ip := p.Addr.Addr()
	switch {
	case !p.Transport.IsValid():
		return fmt.Errorf("%w port %d: it needs a transport", fabrics.ErrInvalid, p.ID)
	case !ip.IsValid() || ip.IsMulticast() || strings.ContainsFunc(ip.Zone(), unicode.IsControl):
		return fmt.Errorf("%w address %q: must be a local or wildcard one", fabrics.ErrInvalid, p.Addr)
	case ip.Unmap().Is6() && ip.IsLinkLocalUnicast() && ip.Zone() == "":
		return fmt.Errorf("%w address %q: a link-local one needs its link as its zone", fabrics.ErrInvalid, p.Addr)
	case p.Security != fabrics.NoSecurity && (p.Security != fabrics.TLS13 || p.Transport != fabrics.TCP):
		return fmt.Errorf("%w security %v over %v: the kernel has only TLS 1.3 over TCP", fabrics.ErrInvalid, p.Security, p.Transport)
	case p.SecureChannel > fabrics.SecureNotRequired || p.SecureChannel == fabrics.SecureRequired && p.Security == fabrics.NoSecurity:
		return fmt.Errorf("%w secure channel %v with security %v: only a port with TLS can require it", fabrics.ErrInvalid, p.SecureChannel, p.Security)
	case p.InlineDataSize < 0:
		return fmt.Errorf("%w inline data size %d: must not be negative", fabrics.ErrInvalid, p.InlineDataSize)
	}
	err := p.Offload.validate()
	for _, nqn := range p.Subsystems {
		err = cmp.Or(err, checkName(nqn))
	}
	return err
}

// AddPort creates a port, which listens while it has a subsystem. If the ID is
// taken, the error wraps [io/fs.ErrExist].
func (t *Target) AddPort(p Port) error {
	if err := p.validate(); err != nil {
		return err
	}
	ip, transport, family := p.Addr.Addr().Unmap(), "tcp", "ipv4"
	if p.Transport.IsRDMA() {
		transport = "rdma"
	}
	if ip.Is6() {
		family = "ipv6"
	}
	return t.change(func(c *change) {
		if p.Offload != (PortOffload{}) || slices.ContainsFunc(p.Subsystems, c.offloaded) {
			c.fail(t.CheckOffload())
			c.guardPort(p.Transport, ip)
		}
		dir := portDir(p.ID)
		c.mkdir(dir)
		c.set(dir, "addr_trtype", transport)
		c.set(dir, "addr_adrfam", family)
		c.set(dir, "addr_traddr", ip.String())
		c.setNonzero(dir, "addr_trsvcid", int(cmp.Or(p.Addr.Port(), fabrics.IOPort)))
		c.setNonzero(dir, "param_inline_data_size", p.InlineDataSize)
		if p.Security == fabrics.TLS13 {
			c.set(dir, "addr_tsas", "tls1.3") // This makes addr_treq "required".
		}
		if p.SecureChannel == fabrics.SecureNotRequired {
			c.set(dir, "addr_treq", "not required")
		}
		c.setPortOffload(dir, p.Offload)
		for _, nqn := range p.Subsystems {
			c.publish(p.ID, nqn) // The first one freezes the attributes above.
		}
	})
}

func (c *change) setNonzero(dir, attr string, n int) {
	if n != 0 {
		c.set(dir, attr, strconv.Itoa(n))
	}
}

// RemovePort removes a port, which disconnects its hosts. It fails with
// [ErrNotOwned] if someone else has given the port a subsystem or referral.
func (t *Target) RemovePort(id uint16) error {
	return t.change(func(c *change) {
		dir := portDir(id)
		groups := slices.DeleteFunc(c.children(dir, "ana_groups"), func(name string) bool {
			return path.Base(name) == "1" // The kernel's own.
		})
		c.delete(slices.Concat(c.children(dir, "subsystems"), c.children(dir, "referrals"), groups, []string{dir})...)
	})
}

// Publish makes a subsystem of ours reachable through a port. The port may be
// someone else's, since only one can listen at an address.
func (t *Target) Publish(port uint16, nqn fabrics.NQN) error {
	if err := checkName(nqn); err != nil {
		return err
	}
	return t.change(func(c *change) { c.publish(port, nqn) })
}

// Withdraw undoes [Target.Publish], which disconnects the hosts that use the
// subsystem through that port.
func (t *Target) Withdraw(port uint16, nqn fabrics.NQN) error {
	if err := checkName(nqn); err != nil {
		return err
	}
	return t.change(func(c *change) { c.delete(path.Join(portDir(port), "subsystems", string(nqn))) })
}

func (c *change) publish(id uint16, nqn fabrics.NQN) {
	dir := portDir(id)
	c.need(dir)
	c.needOwn(subsystemDir(nqn))
	port, offloaded := c.entry(dir, ""), c.offloaded(nqn)
	if offloaded {
		c.guardPort(port.Transport, port.Addr.Addr())
		c.guardNamespaces(nqn)
	}
	// Only NVIDIA's driver has both offloaded and plain subsystems, and it does not mix
	// them on a port.
	if c.t.exists(path.Join(subsystemDir(nqn), "attr_offload")) {
		if others := c.list(dir, "subsystems"); len(others) > 0 && c.offloaded(fabrics.NQN(others[0])) != offloaded {
			c.failf("%w port %d for %q: it has %q, and offloaded and plain subsystems cannot share a port", fabrics.ErrInvalid, id, nqn, others[0])
		}
	}
	link := path.Join(dir, "subsystems", string(nqn))
	c.create(link, func() error {
		err := c.sys.symlink(subsystemDir(nqn), link)
		if hint := c.listenHint(err, port, offloaded); hint != "" {
			return fmt.Errorf("%w (%s)", err, hint)
		}
		return err
	})
}

// listenHint returns the likely cause of the kernel's refusal to link a subsystem.
func (c *change) listenHint(err error, port fabrics.Entry, offloaded bool) string {
	module := "nvmet_" + port.Transport.String()
	switch invalid := errors.Is(err, syscall.EINVAL); {
	case invalid && port.Transport.IsValid() && !c.t.exists("module/"+module):
		return "run modprobe " + module
	case invalid && offloaded:
		return "the adapter lacks offload or passthrough, takes one subsystem a port, or is past its limit on namespaces; see the kernel log"
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Sprintf("something else listens at %q", port.Addr)
	case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.ENODEV):
		return fmt.Sprintf("no %v device has the address %q", port.Transport, port.Addr.Addr())
	}
	return ""
}

// publications returns the links to a subsystem from ports.
func (r *reader) publications(nqn fabrics.NQN) []string {
	var links []string
	for _, id := range r.list(portsDir) {
		link := path.Join(portsDir, id, "subsystems", string(nqn))
		_, err := r.sys.inode(link)
		if r.note(err); err == nil {
			links = append(links, link)
		}
	}
	return links
}
