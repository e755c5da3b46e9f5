// Package simnet is a network in memory for tests of multicast DNS nodes and of
// what is built on them. It uses only channels and timers, so under
// testing/synctest hours of protocol time pass in milliseconds.
//
//	lan := simnet.New().NewLAN()
//	...
//	host.Attach("eth0", lan, "192.0.2.1/24", "fe80::1/64")
//	node, err := mdns.Listen(host.Context(ctx), mdns.Config{})
package simnet

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// A Network is some hosts and LANs. All of it is safe for concurrent use.
type Network struct {
	mu sync.Mutex
}

// New returns an empty network.
func New() *Network { return new(Network) }

// A LAN is a broadcast domain that delivers packets at once and in order.
type LAN struct {
	net    *Network
	ports  []*port
	filter func(medium.Packet) bool
}

// NewLAN adds a LAN.
func (n *Network) NewLAN() *LAN { return &LAN{net: n} }

// Filter has f see each packet that is sent on the LAN, which is lost unless f
// returns true. f must not call the network.
func (l *LAN) Filter(f func(medium.Packet) bool) {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	l.filter = f
}

// Inject sends a packet from a device that is not a [Host].
func (l *LAN) Inject(p medium.Packet) {
	l.net.mu.Lock()
	defer l.net.mu.Unlock()
	l.deliver(p)
}

func (l *LAN) deliver(p medium.Packet) {
	p.Data = slices.Clone(p.Data)
	if l.filter != nil && !l.filter(p) || p.Dst.Port() != medium.Port {
		return
	}
	dst := p.Dst.Addr()
	for _, port := range l.ports {
		if !port.Up {
			continue
		}
		p.Link = port.Index
		for _, s := range slices.Backward(port.host.sockets) {
			if dst.IsMulticast() && s.joined[membership{port.Index, medium.FamilyOf(dst)}] {
				s.post(event{packet: p})
			} else if slices.ContainsFunc(port.Addrs, func(a netip.Prefix) bool { return a.Addr() == dst }) {
				s.post(event{packet: p})
				break // only one socket gets a unicast packet
			}
		}
	}
}

// A Host is a machine, on which any number of nodes can listen.
type Host struct {
	net       *Network
	ports     []*port
	sockets   []*socket
	lastIndex int
	joinErrs  [medium.Families]error
}

// A port is an interface of a host.
type port struct {
	netmon.Link
	host *Host
	lan  *LAN
}

// NewHost adds a host without interfaces.
func (n *Network) NewHost() *Host { return &Host{net: n} }

// Context returns a context that makes mdns.Listen listen on h.
func (h *Host) Context(ctx context.Context) context.Context { return medium.With(ctx, h.open) }

// Attach plugs a new interface into lan, with addresses such as "192.0.2.1/24".
func (h *Host) Attach(name string, lan *LAN, addrs ...string) {
	h.change(func() {
		h.lastIndex++
		p := &port{netmon.Link{Index: h.lastIndex, Name: name, MTU: 1500, Up: true, Multicast: true, Addrs: prefixes(addrs)}, h, lan}
		h.ports, lan.ports = append(h.ports, p), append(lan.ports, p)
	})
}

// Detach removes an interface.
func (h *Host) Detach(name string) {
	h.change(func() {
		p := h.port(name)
		is := func(o *port) bool { return o == p }
		h.ports, p.lan.ports = slices.DeleteFunc(h.ports, is), slices.DeleteFunc(p.lan.ports, is)
	})
}

// SetCarrier takes an interface's carrier away or gives it back.
func (h *Host) SetCarrier(name string, up bool) {
	h.change(func() {
		if p := h.port(name); p.Up != up {
			p.Up = up
			p.Epoch++
		}
	})
}

// SetAddrs replaces an interface's addresses.
func (h *Host) SetAddrs(name string, addrs ...string) {
	h.change(func() { h.port(name).Addrs = prefixes(addrs) })
}

// FailJoins makes joining the group of a family fail with err from now on.
func (h *Host) FailJoins(f medium.Family, err error) {
	h.change(func() { h.joinErrs[f] = err })
}

func (h *Host) change(f func()) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	f()
	for _, s := range h.sockets {
		s.post(event{links: h.links()})
	}
}

func (h *Host) port(name string) *port {
	return h.ports[slices.IndexFunc(h.ports, func(p *port) bool { return p.Name == name })]
}

// links returns the state of the interfaces; it is never nil.
func (h *Host) links() []netmon.Link {
	links := make([]netmon.Link, len(h.ports))
	for i, p := range h.ports {
		links[i] = p.Link
	}
	return links
}

func prefixes(addrs []string) []netip.Prefix {
	parsed := make([]netip.Prefix, len(addrs))
	for i, a := range addrs {
		parsed[i] = netip.MustParsePrefix(a)
	}
	return parsed
}
