package host

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Path is one way to reach one subsystem. A multipath subsystem has several.
type Path struct {
	// Entry is the log entry, with a zone added to a link-local address. Where
	// logs disagree, it asks for security if any of them does.
	Entry fabrics.Entry

	// Sources are the discovery controllers that list the path: at least one.
	Sources []Source
}

// Stale reports whether the path is known only from the last logs of
// controllers that cannot be reached now. The path itself may work.
func (p Path) Stale() bool {
	return !slices.ContainsFunc(p.Sources, func(s Source) bool { return s.Reachable })
}

// ID returns what tells p from other paths.
func (p Path) ID() PathID { return PathID{p.Entry.NQN, endpointOf(p.Entry.Transport, p.Entry.Addr)} }

// String returns the subsystem's name, the transport and the address.
func (p Path) String() string {
	return fmt.Sprintf("%q over %v at %v", p.Entry.NQN, p.Entry.Transport, p.Entry.Addr)
}

func (p Path) clone() Path { return Path{p.Entry.Clone(), slices.Clone(p.Sources)} }

func (p Path) equal(o Path) bool { return p.Entry.Equal(o.Entry) && slices.Equal(p.Sources, o.Sources) }

// A PathID is the subsystem, the address and the choice between TCP and RDMA of
// a path. It is a map key.
type PathID struct {
	nqn fabrics.NQN
	endpoint
}

func (id PathID) compare(o PathID) int {
	return cmp.Or(cmp.Compare(id.nqn, o.nqn), cmp.Compare(id.transport, o.transport), id.addr.Compare(o.addr))
}

// An endpoint has one spelling for each place to connect to.
type endpoint struct {
	transport fabrics.Transport // TCP or RDMA
	addr      netip.AddrPort
}

func endpointOf(t fabrics.Transport, addr netip.AddrPort) endpoint {
	if t.IsRDMA() {
		t = fabrics.RDMA
	}
	return endpoint{t, netip.AddrPortFrom(plain(addr.Addr()), addr.Port())}
}

// plain returns ip as the kernel takes it, which heeds a zone only on a
// link-local address.
func plain(ip netip.Addr) netip.Addr {
	if ip = ip.Unmap(); !ip.IsLinkLocalUnicast() {
		return ip.WithZone("")
	}
	return ip
}

// nameZone replaces a zone that is the index of a link with that link's name.
func nameZone(ip netip.Addr) netip.Addr {
	if index, err := strconv.Atoi(ip.Zone()); err == nil {
		if link, err := net.InterfaceByIndex(index); err == nil {
			return ip.WithZone(link.Name)
		}
	}
	return ip
}

// An Event reports a change to one path.
type Event struct {
	Kind dnssd.EventKind
	Path Path // for Removed, the state that was last reported
}

// An Origin is how the host learned of a discovery controller.
type Origin uint8

// The origins.
const (
	Static     Origin = iota + 1 // from [Config.Static]
	Advertised                   // from a browser
	Referred                     // from another controller's log
)

// String returns "static", "advertised" or "referred".
func (o Origin) String() string {
	switch o {
	case Static:
		return "static"
	case Advertised:
		return "advertised"
	case Referred:
		return "referred"
	}
	return fmt.Sprintf("Origin(%d)", uint8(o))
}

// A Source is a discovery controller, as the host learned of it in one way.
// Sources that lead to the same address share one connection.
type Source struct {
	Origin    Origin
	Instance  string     // the advertised name: any bytes, so print it with %q
	Link      string     // where the advertisement, or the one that led to the referral, was heard
	Domain    dnssd.Name // the domain of that advertisement: "local." for multicast DNS
	Withdrawn bool       // the advertisement is gone; see [Config.Linger]
	Transport fabrics.Transport

	// Reachable says that the view has its current log. The fields after it are
	// from the last connection that gave a log, and zero before the first.
	Reachable  bool
	Addr       netip.AddrPort
	NQN        fabrics.NQN // as the controller names itself
	Role       fabrics.Role
	Persistent bool // it reports changes; otherwise it is polled
	Registered bool // it accepted this host's registration
}
