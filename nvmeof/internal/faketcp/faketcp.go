// Package faketcp is TCP in memory, for tests of the roles in simulated time.
package faketcp

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"
)

// A Network connects any address to any other. The zero value is ready.
type Network struct {
	mu        sync.Mutex
	listeners map[netip.AddrPort]*listener
	conns     []*conn // the dialers' ends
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
		c := &conn{Conn: near, local: netip.AddrPortFrom(from, uint16(len(n.dialed))), remote: to}
		l, down := n.listeners[to], n.down[from] || n.down[to.Addr()]
		n.conns = append(n.conns, c)
		n.mu.Unlock()
		if down {
			<-ctx.Done()
			return nil, ctx.Err()
		}
		if l != nil {
			select {
			case l.conns <- &conn{Conn: far, local: to, remote: c.local}:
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
			c.Conn.Close()
		}
	}
}

// Delay holds back for d what an address sends on the connections that it has dialed so
// far. The data arrives even if the sender has closed its end by then, as after a partition.
func (n *Network) Delay(addr string, d time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range n.conns {
		c.mu.Lock()
		if c.local.Addr().String() == addr && !c.closed && !c.delayed {
			c.delayed = true
			time.AfterFunc(d, c.deliver)
		}
		c.mu.Unlock()
	}
}

type conn struct {
	net.Conn
	local, remote netip.AddrPort

	mu              sync.Mutex
	delayed, closed bool
	held            []byte
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c *conn) Write(b []byte) (int, error) {
	c.mu.Lock()
	if c.delayed && !c.closed {
		defer c.mu.Unlock()
		c.held = append(c.held, b...)
		return len(b), nil
	}
	c.mu.Unlock()
	return c.Conn.Write(b)
}

func (c *conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed = true; c.delayed {
		return c.SetDeadline(time.Now())
	}
	return c.Conn.Close()
}

// deliver ends a delay.
func (c *conn) deliver() {
	for {
		c.mu.Lock()
		held, closed := c.held, c.closed
		c.held, c.delayed = nil, held != nil
		c.mu.Unlock()
		if held == nil {
			if closed {
				c.Conn.Close()
			}
			return
		}
		if _ = c.SetWriteDeadline(time.Time{}); closed {
			_ = c.SetReadDeadline(time.Time{})
			go io.Copy(io.Discard, c.Conn) //nolint:errcheck // it ends with the connection
		}
		_, _ = c.Conn.Write(held) // An error ends the connection for its reader too.
	}
}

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
