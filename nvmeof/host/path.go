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

	// Link is the link through which the path goes, if the routes cannot tell: its
	// address is in a subnet that several of this machine's links share, and its
	// sources were heard on this one. One entry can so give a path on each. It is
	// also set if an [Address] binds those sources to a link or local address.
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

// equal leaves out why a source is out of reach, which Watch reports as an error.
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
