package host

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/fakesd"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	vol1 = "nqn.2026-01.org.example:vol1"
	vol2 = "nqn.2026-01.org.example:vol2"
	ddcA = "192.0.2.1:8009"
	ddcB = "192.0.2.2:8009"
)

var (
	me = fabrics.HostFor("nqn.2026-01.org.example:host")
	at = netip.MustParseAddrPort
)

func volume(nqn fabrics.NQN, addr string) fabrics.Entry {
	return fabrics.Entry{NQN: nqn, Transport: fabrics.TCP, Addr: at(addr)}
}

func referral(addr string) fabrics.Entry {
	return fabrics.Entry{Kind: fabrics.Referral, NQN: fabrics.DiscoveryNQN, Transport: fabrics.TCP, Addr: at(addr)}
}

func static(addrs ...string) (all []Address) {
	for _, a := range addrs {
		all = append(all, Address{Addr: at(a)})
	}
	return all
}

// A fabric is a network in memory, in simulated time, with real discovery
// controllers on it and a fake kernel under the host.
type fabric struct {
	*fakesd.Node
	t        *testing.T
	kernel   *fakeKernel
	noEvents bool // the controllers do not report changes

	mu          sync.Mutex
	listeners   map[string]*listener
	silent      map[string]bool // addresses that never answer
	dials       map[string]int
	reconfirmed int
}

func simulate(t *testing.T, test func(*testing.T, *fabric)) {
	synctest.Test(t, func(t *testing.T) {
		test(t, &fabric{
			Node:      fakesd.New().Node("eth0=192.0.2.100"),
			t:         t,
			kernel:    new(fakeKernel),
			listeners: make(map[string]*listener),
			silent:    make(map[string]bool),
			dials:     make(map[string]int),
		})
	})
}

// pass lets simulated time go by.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (f *fabric) Reconfirm(dnssd.Event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.reconfirmed++
}

func (f *fabric) counts(addr string) (dials, reconfirmed int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.dials[addr], f.reconfirmed
}

func (f *fabric) view(cfg Config) *View {
	cfg.Host, cfg.Dial, cfg.Browsers = me, f.dial, []dnssd.Browser{f}
	v, err := discover(f.t.Context(), cfg, f.kernel)
	require.NoError(f.t, err)
	f.t.Cleanup(func() { v.Close() })
	return v
}

func (f *fabric) serve(addr string, entries ...fabrics.Entry) *nvmetcp.Server {
	return f.serveAs(nvmetcp.ServerConfig{}, addr, entries...)
}

func (f *fabric) serveAs(cfg nvmetcp.ServerConfig, addr string, entries ...fabrics.Entry) *nvmetcp.Server {
	s, err := nvmetcp.NewServer(cfg)
	require.NoError(f.t, err)
	require.NoError(f.t, s.SetEntries(entries))
	l := &listener{addr: at(addr), conns: make(chan net.Conn), closed: make(chan struct{})}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.listeners[addr] = l
	go func() { _ = s.Serve(l) }()
	f.t.Cleanup(func() { s.Close() })
	return s
}

func (f *fabric) service(c nvmeof.Controller, addrs ...string) dnssd.Service {
	for _, a := range addrs {
		c.Addrs, c.Port = append(c.Addrs, at(a).Addr()), at(a).Port()
	}
	var err error
	c.Host, err = dnssd.ParseName("array.local")
	require.NoError(f.t, err)
	s, err := c.Service()
	require.NoError(f.t, err)
	return s
}

func (f *fabric) advertise(c nvmeof.Controller, addrs ...string) dnssd.Publication {
	p, err := f.Publish(f.t.Context(), f.service(c, addrs...))
	require.NoError(f.t, err)
	return p
}

func (f *fabric) dial(ctx context.Context, _, addr string) (net.Conn, error) {
	f.mu.Lock()
	f.dials[addr]++
	l, silent := f.listeners[addr], f.silent[addr]
	f.mu.Unlock()
	if silent {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	if l != nil {
		near, far := net.Pipe()
		if f.noEvents {
			far = withoutEvents{far}
		}
		local := at("192.0.2.100:50000")
		select {
		case l.conns <- pipe{far, l.addr, local}:
			return pipe{near, local, l.addr}, nil
		case <-l.closed:
		}
	}
	return nil, syscall.ECONNREFUSED
}

type pipe struct {
	net.Conn
	local, remote netip.AddrPort
}

func (p pipe) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(p.local) }
func (p pipe) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(p.remote) }

// withoutEvents clears OAES in the Identify data that a server writes.
type withoutEvents struct{ net.Conn }

func (c withoutEvents) Write(b []byte) (int, error) {
	const model, oaes = 24, 92
	if i := bytes.Index(b, []byte("nvmfkit ")); i >= model {
		b = bytes.Clone(b)
		clear(b[i-model+oaes:][:4])
	}
	return c.Conn.Write(b)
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

// names returns each path as NQN@address.
func names(v *View) (all []string) {
	for _, p := range v.Paths() {
		all = append(all, string(p.Entry.NQN)+"@"+p.Entry.Addr.String())
	}
	return all
}
