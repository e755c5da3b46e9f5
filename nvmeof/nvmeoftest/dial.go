package nvmeoftest

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// These follow from the defaults of Linux; see arp(7) and tcp(7).
const (
	neighborTimeout = 3 * time.Second
	synTimeout      = 127 * time.Second
	firstPort       = 32768
)

// DialContext is [net.Dialer.DialContext] on m, for the network "tcp" and an IP address
// with a port. Errors wrap the numbers that Linux gives:
//
//   - ENETUNREACH at once, if the address is in none of the machine's subnets and there
//     is no router
//   - ECONNREFUSED at once, if nothing listens there
//   - EHOSTUNREACH after 3 s, if no machine answers, as in a partition or without a carrier
//   - ETIMEDOUT after 127 s, if the address is blocked
//
// A connection outlasts a partition and the loss of a carrier or an address. Writes
// succeed until 1 MiB is unread, and the data arrives when the network is back. If that
// takes too long, the connection fails with ETIMEDOUT: after 150 s if it is idle, as with
// the keep-alives of package net, and otherwise after 15 minutes. If another machine has
// taken the address over, the next write resets it.
//
// Unlike TCP, dials and connections go on the moment that the network is back, and not
// at their next retransmission. See [Fabric.Stall] for that. And closing a connection
// with data unread gives its peer io.EOF, where Linux would reset it.
func (m *Machine) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	if network != "tcp" {
		return nil, &net.OpError{Op: "dial", Net: network, Err: net.UnknownNetworkError(network)}
	}
	return m.dial(ctx, "", netip.Addr{}, address)
}

func (m *Machine) dial(ctx context.Context, link string, local netip.Addr, address string) (net.Conn, error) {
	dst, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: fmt.Errorf("%q: %w", address, err)}
	}
	fail := func(err error) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: net.TCPAddrFromAddrPort(dst), Err: err}
	}
	f := m.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	f.dials = append(f.dials, dst)
	for start := time.Now(); ctx.Err() == nil; {
		r, err := m.route(link, local, dst.Addr())
		limit, timeout := neighborTimeout, syscall.EHOSTUNREACH
		switch {
		case err != nil:
			return fail(os.NewSyscallError("connect", err))
		case f.blocks(r.source, dst.Addr()):
			limit, timeout = synTimeout, syscall.ETIMEDOUT
		case r.to != nil:
			c := m.connect(r, cmp.Or(link, dst.Addr().Zone()), dst)
			if c == nil {
				return fail(os.NewSyscallError("connect", syscall.ECONNREFUSED))
			}
			return c, nil
		}
		if time.Since(start) >= limit {
			return fail(os.NewSyscallError("connect", timeout))
		}
		f.await(f.changed.Changed(), ctx.Done(), start.Add(limit))
	}
	return fail(ctx.Err())
}

// connect returns nil if nothing listens at dst.
func (m *Machine) connect(r route, link string, dst netip.AddrPort) *conn {
	i := slices.IndexFunc(r.to.listeners, func(l *listener) bool { return overlap(l.addr, dst) })
	if i < 0 && len(r.to.subsystemsAt(fabrics.TCP, dst)) == 0 {
		return nil
	}
	src := netip.AddrPortFrom(r.source, m.nextPort())
	on := func(link string, a netip.AddrPort) netip.AddrPort {
		return netip.AddrPortFrom(zoned(a.Addr(), link), a.Port())
	}
	fl := &flow{fabric: m.fabric, link: link}
	near := &conn{flow: fl, machine: m, local: on(r.out, src), remote: on(r.out, dst)}
	far := &conn{flow: fl, machine: r.to, local: on(r.in, dst), remote: on(r.in, src)}
	near.peer, far.peer, fl.ends = far, near, [2]*conn{near, far}
	m.fabric.flows[fl] = struct{}{}
	if i < 0 { // A subsystem's port hangs up, since only a kernel can speak to it.
		far.closed = true
		fl.deliver()
		return near
	}
	l := r.to.listeners[i]
	l.backlog = append(l.backlog, far)
	l.changed.Notify()
	return near
}

func (m *Machine) nextPort() uint16 {
	m.lastPort = max(m.lastPort+1, firstPort)
	return m.lastPort
}

// overlap reports whether a and b, which may be wildcards, share an address and a port.
func overlap(a, b netip.AddrPort) bool {
	covers := func(x, y netip.Addr) bool { return x == y || x.IsUnspecified() && (x.Is6() || y.Is4()) }
	x, y := bare(a.Addr()), bare(b.Addr())
	return a.Port() == b.Port() && (covers(x, y) || covers(y, x))
}

// Listen is [net.Listen] on m, for TCP. The address is "192.0.2.7:8009", or ":8009" for
// every address, and port 0 picks a port. The error wraps EADDRINUSE if the port is taken,
// and EADDRNOTAVAIL if the machine lacks the address. The backlog has no limit.
func (m *Machine) Listen(address string) (net.Listener, error) {
	if strings.HasPrefix(address, ":") {
		address = "[::]" + address
	}
	addr, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: "tcp", Err: fmt.Errorf("%q: %w", address, err)}
	}
	m.fabric.mu.Lock()
	defer m.fabric.mu.Unlock()
	taken := func(a netip.AddrPort) bool {
		return slices.ContainsFunc(m.listeners, func(l *listener) bool { return overlap(l.addr, a) }) || len(m.subsystemsAt(fabrics.TCP, a)) > 0
	}
	if addr.Port() == 0 {
		for tries := 0; tries < firstPort && (tries == 0 || taken(addr)); tries++ {
			addr = netip.AddrPortFrom(addr.Addr(), m.nextPort())
		}
	}
	switch {
	case !addr.Addr().IsUnspecified() && links.Holder(m.links, addr.Addr()) == "":
		err = syscall.EADDRNOTAVAIL
	case taken(addr):
		err = syscall.EADDRINUSE
	default:
		l := &listener{machine: m, addr: addr}
		m.listeners = append(m.listeners, l)
		return l, nil
	}
	return nil, &net.OpError{Op: "listen", Net: "tcp", Addr: net.TCPAddrFromAddrPort(addr), Err: os.NewSyscallError("bind", err)}
}

type listener struct {
	machine *Machine
	addr    netip.AddrPort
	backlog []*conn
	closed  bool
	changed wait.Signal
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }

func (l *listener) Accept() (net.Conn, error) {
	f := l.machine.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	for !l.closed {
		if len(l.backlog) > 0 {
			c := l.backlog[0]
			l.backlog = l.backlog[1:]
			return c, nil
		}
		f.await(l.changed.Changed(), nil, time.Time{})
	}
	return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.Addr(), Err: net.ErrClosed}
}

func (l *listener) Close() error {
	m := l.machine
	m.fabric.mu.Lock()
	defer m.fabric.mu.Unlock()
	if l.closed {
		return &net.OpError{Op: "close", Net: "tcp", Addr: l.Addr(), Err: net.ErrClosed}
	}
	l.closed, m.listeners = true, without(m.listeners, l)
	for _, c := range l.backlog {
		c.flow.reset()
	}
	l.changed.Notify()
	return nil
}
