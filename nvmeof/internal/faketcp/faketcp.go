// Package faketcp is TCP in memory, for tests of the roles in simulated time.
package faketcp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
)

// A Network connects any address to any other. The zero value is ready.
type Network struct {
	mu        sync.Mutex
	listeners map[netip.AddrPort]*listener
	conns     []conn
	down      map[netip.Addr]bool
	dialed    []netip.AddrPort
}

// Listen listens at each address, given as "192.0.2.1:8009".
func (n *Network) Listen(addrs ...string) []net.Listener {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listeners == nil {
		n.listeners = make(map[netip.AddrPort]*listener)
	}
	var listeners []net.Listener
	for _, a := range addrs {
		l := &listener{addr: netip.MustParseAddrPort(a), conns: make(chan net.Conn), closed: make(chan struct{})}
		n.listeners[l.addr] = l
		listeners = append(listeners, l)
	}
	return listeners
}

// Dialer returns a DialContext for a machine. Of its addresses it uses the one in
// the /24 of the destination, or else the first.
func (n *Network) Dialer(own ...string) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, _, address string) (net.Conn, error) {
		from, to := netip.MustParseAddr(own[0]), netip.MustParseAddrPort(address)
		for _, a := range own {
			if a := netip.MustParseAddr(a); netip.PrefixFrom(a, 24).Contains(to.Addr()) {
				from = a
			}
		}
		near, far := net.Pipe()
		n.mu.Lock()
		n.dialed = append(n.dialed, to)
		c := conn{near, netip.AddrPortFrom(from, uint16(len(n.dialed))), to}
		l, down := n.listeners[to], n.down[from] || n.down[to.Addr()]
		n.conns = append(n.conns, c)
		n.mu.Unlock()
		if down {
			<-ctx.Done()
			return nil, ctx.Err()
		}
		if l != nil {
			select {
			case l.conns <- conn{far, to, c.local}:
				return c, nil
			case <-l.closed:
			}
		}
		return nil, errors.New("connection refused")
	}
}

// Dialed returns the destination of every dial so far.
func (n *Network) Dialed() []netip.AddrPort {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.dialed[:len(n.dialed):len(n.dialed)]
}

// SetDown breaks the connections of an address and makes dials to and from it
// hang, or ends that.
func (n *Network) SetDown(addr string, down bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.down == nil {
		n.down = make(map[netip.Addr]bool)
	}
	a := netip.MustParseAddr(addr)
	n.down[a] = down
	for _, c := range n.conns {
		if down && (c.local.Addr() == a || c.remote.Addr() == a) {
			c.Close()
		}
	}
}

type conn struct {
	net.Conn
	local, remote netip.AddrPort
}

func (c conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

type listener struct {
	addr   netip.AddrPort
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}
