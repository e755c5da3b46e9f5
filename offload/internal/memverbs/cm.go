package memverbs

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

type listener struct {
	dev      *device
	addr     netip.AddrPort
	requests chan *request
	closed   chan struct{}
}

func (n *Network) ephemeralPort() uint16 { return 0x8000 | uint16(n.next()) }

func (d *device) Listen(addr netip.AddrPort) (verbs.Listener, error) {
	n := d.net
	n.mu.Lock()
	defer n.mu.Unlock()
	if addr.Port() == 0 {
		addr = netip.AddrPortFrom(addr.Addr(), n.ephemeralPort())
	}
	if n.listeners[addr] != nil {
		return nil, syscall.EADDRINUSE
	}
	if n.listeners == nil {
		n.listeners = make(map[netip.AddrPort]*listener)
	}
	l := &listener{dev: d, addr: addr, requests: make(chan *request), closed: make(chan struct{})}
	n.listeners[addr] = l
	return l, nil
}

func (l *listener) Addr() netip.AddrPort { return l.addr }

func (l *listener) Next(ctx context.Context) (verbs.Request, error) {
	select {
	case r := <-l.requests:
		return r, nil
	case <-l.closed:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *listener) Close() error {
	l.dev.net.mu.Lock()
	defer l.dev.net.mu.Unlock()
	delete(l.dev.net.listeners, l.addr)
	close(l.closed)
	return nil
}

// find returns the listener at addr, or else at a wildcard address with its port.
func (n *Network) find(addr netip.AddrPort) *listener {
	for _, ip := range []netip.Addr{addr.Addr(), netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		if l := n.listeners[netip.AddrPortFrom(ip, addr.Port())]; l != nil {
			return l
		}
	}
	return nil
}

type request struct {
	dev            *device // the listener's
	from           netip.AddrPort
	private, reply []byte
	active, served *qp
	answer         chan error
}

func (d *device) Dial(ctx context.Context, addr netip.AddrPort, attr verbs.QPAttr) (verbs.QP, []byte, error) {
	d.net.mu.Lock()
	l := d.net.find(addr)
	r := &request{
		from:    netip.AddrPortFrom(addr.Addr(), d.net.ephemeralPort()),
		private: slices.Clone(attr.PrivateData),
		active:  d.newQP(attr),
		answer:  make(chan error, 1),
	}
	d.net.mu.Unlock()
	if l == nil {
		return nil, nil, syscall.ECONNREFUSED
	}
	r.dev = l.dev
	select {
	case l.requests <- r:
	case <-l.closed:
		return nil, nil, syscall.ECONNREFUSED
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	select {
	case err := <-r.answer:
		if err != nil {
			return nil, nil, err
		}
		return r.active, r.reply, nil
	case <-ctx.Done():
		r.active.Disconnect()
		return nil, nil, ctx.Err()
	}
}

func (r *request) RemoteAddr() netip.AddrPort { return r.from }
func (r *request) PrivateData() []byte        { return r.private }

func (r *request) CreateQP(attr verbs.QPAttr) (verbs.QP, error) {
	r.dev.net.mu.Lock()
	defer r.dev.net.mu.Unlock()
	r.served, r.reply = r.dev.newQP(attr), slices.Clone(attr.PrivateData)
	return r.served, nil
}

func (r *request) Accept() error {
	r.dev.net.mu.Lock()
	defer r.dev.net.mu.Unlock()
	if r.active.broken {
		return syscall.ECONNABORTED
	}
	r.active.peer, r.served.peer = r.served, r.active
	r.answer <- nil
	return nil
}

func (r *request) Reject(private []byte) error {
	r.answer <- &verbs.RejectError{PrivateData: slices.Clone(private)}
	return nil
}
