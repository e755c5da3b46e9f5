// Package medium is the seam between a multicast DNS node and the network under
// it, which is the machine's sockets or, in tests, a simulation.
package medium

import (
	"context"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// Port is the UDP port of multicast DNS.
const Port = 5353

// MaxPacket is the size of the largest packet, with its IP and UDP headers
// (RFC 6762 §17).
const MaxPacket = 9000

// A Family is a version of IP. Each is a zone of its own (RFC 6762 §20).
type Family uint8

// The families, which serve as indexes.
const (
	IPv4 Family = iota
	IPv6
	Families = 2
)

// FamilyOf returns the family of a.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

// Group returns the multicast address of f (RFC 6762 §3).
func (f Family) Group() netip.Addr {
	if f == IPv4 {
		return netip.AddrFrom4([4]byte{224, 0, 0, 251})
	}
	return netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 15: 0xfb})
}

func (f Family) String() string { return [Families]string{"IPv4", "IPv6"}[f] }

// A Packet is a UDP datagram. Its addresses have no zones.
type Packet struct {
	Link     int // the index of the interface
	Src, Dst netip.AddrPort
	Data     []byte // valid only during the call that it is passed to
}

// A Handler is told what happens on a medium, from any goroutine.
type Handler struct {
	// Receiver returns the function that takes packets from one goroutine.
	Receiver func() func(Packet)

	// Links takes the state of all interfaces, after each change.
	Links func([]netmon.Link)
}

// A Medium is port 5353 on every interface of one machine. Only Close may be
// called concurrently with another method.
type Medium interface {
	// Start calls h.Links once, and then goes on calling h until Close.
	Start(h Handler) error

	// Exclusive reports whether nobody else had the port, so that unicast
	// replies can be expected to arrive (RFC 6762 §15.1).
	Exclusive() bool

	// Join and Leave start and stop listening to a family's group on a link.
	Join(l netmon.Link, f Family) error
	Leave(l netmon.Link, f Family)

	// Send sends p without blocking.
	Send(p Packet) error

	// Close returns when no call of the handler is left.
	Close() error
}

type contextKey struct{}

// With returns a context that makes mdns.Listen use the medium that open returns.
func With(ctx context.Context, open func() Medium) context.Context {
	return context.WithValue(ctx, contextKey{}, open)
}

// From opens the medium that [With] put in ctx, if there is one.
func From(ctx context.Context) (Medium, bool) {
	open, ok := ctx.Value(contextKey{}).(func() Medium)
	if !ok {
		return nil, false
	}
	return open(), true
}
