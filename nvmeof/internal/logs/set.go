package logs

import (
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// DefaultMaxEntries is the default limit on the entries of a log, for the server and the roles.
const DefaultMaxEntries = 50_000

// A Set is the logs of one server, and what else only packages cdc and ddc need of it.
// Its fields must not change once that serves.
type Set[P any] struct {
	Entries *Log[fabrics.Entry, P]
	Hosts   *Log[fabrics.HostEntry, P]

	// Record, if it is not nil, returns the vendor specific log of what is held
	// for a peer.
	Record func(P) []*Item[fabrics.Entry]

	// Until Ready is closed, hosts with a persistent connection wait for the discovery
	// log. If it is nil they do not.
	Ready <-chan struct{}

	// Refused and Ended, if they are not nil, are told why the server refused a peer
	// something, and why the connection of an admitted one has ended.
	Refused, Ended func(P, error)

	// Read, if it is not nil, is called when a peer starts to read a generation of the
	// discovery log, but not when it polls a header that it has seen.
	Read func(p P, generation uint64)

	// Serial, if it is not nil, counts the controllers in place of the server.
	Serial func() uint64
}

// A Slot lets packages cdc and ddc reach the logs of an nvmetcp.Server, with no seam in the
// public API. The server embeds it under an unexported name, and the one method that
// it gains is unexported too.
type Slot[P any] struct{ set Set[P] } //nolint:unused // Of uses it, through a generic interface

func (s *Slot[P]) logs() *Set[P] { return &s.set } //nolint:unused // as above

// Of returns the logs of a server.
func Of[P any](server interface{ logs() *Set[P] }) *Set[P] { return server.logs() }
