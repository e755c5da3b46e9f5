package host

import (
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Path is one way to reach one subsystem. A multipath subsystem has several.
type Path struct {
	// Entry is the log entry, with a zone added to a link-local address. Where
	// logs disagree, it asks for security if any of them does.
	Entry fabrics.Entry

	// Link is the link through which the path goes, if the routes cannot decide that. They
	// cannot if the narrowest of this machine's subnets that holds the address is on
	// several links. Subnets that only overlap do not count, such as a /8 on a management
	// link or a virtual /32, and nor does loopback. Link is then the one on which the
	// path's sources were discovered, so one entry can give a path on each link, even if
	// both are on one switch. It is also set if an [Address] binds those sources to a link
	// or local address.
	//
	// A [Connector] binds such a path to its link (host_iface), or for RDMA to the link's
	// address (host_traddr). It treats connections that are not bound as follows:
	//
	//   - A path without a Link adopts a connection on any link, or is left to the routes.
	//   - If the second link comes up later, the first link's path takes over the existing
	//     connection. If that connection later reconnects through the other link, the first
	//     link gets a new one, and the old one stays.
	//   - If the subnet is already shared when the Connector first sees the connection, it
	//     adopts it if the kernel shows its source address. Linux 6.1 and later do so for a
	//     live TCP connection. A connection that is reconnecting counts for the link that
	//     the routes choose. In any other case the Connector connects neither link until
	//     the connection is ended or bound to one.
	Link string

	// Sources are the discovery controllers that list the path: at least one.
	Sources []Source
}

// Stale reports whether the path is known only from the last logs of
// controllers that cannot be reached now. The path itself may work.
func (p Path) Stale() bool {
	return !slices.ContainsFunc(p.Sources, func(s Source) bool { return s.Reachable })
}

// ID returns what tells p from other paths.
func (p Path) ID() PathID {
	return PathID{place{p.Entry.NQN, endpointOf(p.Entry.Transport, p.Entry.Addr)}, p.Link}
}

// String returns the subsystem's name, the transport, the address and any link.
func (p Path) String() string {
	return PathID{place{p.Entry.NQN, endpoint{p.Entry.Transport, p.Entry.Addr}}, p.Link}.String()
}

func (p Path) clone() Path { return Path{p.Entry.Clone(), p.Link, slices.Clone(p.Sources)} }

// equal leaves out why a source is unreachable, which Watch reports as an error.
func (p Path) equal(o Path) bool {
	return p.Entry.Equal(o.Entry) && slices.EqualFunc(p.Sources, o.Sources, func(a, b Source) bool {
		a.Err, b.Err = nil, nil
		return a == b
	})
}

// An Event reports a change to one path.
type Event struct {
	Kind dnssd.EventKind
	Path Path // for Removed, the state that was last reported
}
