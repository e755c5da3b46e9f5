package logs

import (
	"cmp"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Set is the logs of one server, and what else only a CDC needs of it. Its fields must not change once that serves.
type Set[P any] struct {
	Entries *Log[fabrics.Entry, P]
	Hosts   *Log[fabrics.HostEntry, P]

	// Record, if it is not nil, returns the vendor specific log of what is held
	// for a peer.
	Record func(P) []*Item[fabrics.Entry]

	// Until Ready is closed, hosts with a persistent connection wait for the discovery
	// log. If it is nil they do not.
	Ready <-chan struct{}

	// Refused and Ended, if they are not nil, hear why the server refused a peer
	// something, and why the connection of an admitted one has ended.
	Refused, Ended func(P, error)

	// Serial, if it is not nil, counts the controllers in place of the server.
	Serial func() uint64
}

// A Slot lets package cdc reach the logs of an nvmetcp.Server, with no seam in the
// public API. The server embeds it under an unexported name, and the one method that
// it gains is unexported too.
type Slot[P any] struct{ set Set[P] } //nolint:unused // Of uses it, through a generic interface

func (s *Slot[P]) logs() *Set[P] { return &s.set } //nolint:unused // as above

// Of returns the logs of a server.
func Of[P any](server interface{ logs() *Set[P] }) *Set[P] { return server.logs() }

// Contributor returns the item that comes before the entries of one contributor in
// the log of [Set.Record]. It has subtype 3, which cannot be registered. The label is
// the contributor's name, and EPCSD says that it is pulled.
func Contributor(name string, addr netip.Addr, pullPort uint16, connected bool) *Item[fabrics.Entry] {
	return NewItem(fabrics.Entry{
		Kind: fabrics.CurrentDiscovery, NQN: fabrics.DiscoveryNQN, Transport: fabrics.TCP,
		Addr:  netip.AddrPortFrom(cmp.Or(addr, NoAddr), cmp.Or(pullPort, fabrics.DiscoveryPort)),
		Label: name, Persistent: pullPort != 0, NotConnected: !connected,
	})
}

// NoAddr stands for an address that is not known, since an entry needs one. It is of
// the block for discarding traffic (RFC 6666).
var NoAddr = netip.MustParseAddr("100::")
