package host

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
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
// controllers on it and a quirky kernel under the host.
type fabric struct {
	*nvmeoftest.Machine // the host
	t                   *testing.T
	kernel              *quirkyKernel
	net                 *testnet.Network
	volumes             []nvmeoftest.Namespace // of vol1
	noEvents            bool                   // the controllers do not report changes

	mu          sync.Mutex
	reconfirmed int
}

func simulate(t *testing.T, test func(*testing.T, *fabric)) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		f := &fabric{Machine: n.At("192.0.2.100"), t: t, net: n}
		f.kernel = &quirkyKernel{kernel: kernelIn(f.ctx()), edits: make(map[uint64][]func(*kernelController))}
		f.setVolumes()
		test(t, f)
	})
}

// twoLinks are addresses for a host on two fabrics that share a subnet.
var twoLinks = []string{"a=192.0.2.100", "b=192.0.2.101"}

// array returns the machine that has an address on both of those fabrics, and makes it
// serve every subsystem.
func (f *fabric) array(addr string) *nvmeoftest.Machine {
	m := f.net.At(addr, "b="+addr)
	m.SetSubsystems(
		nvmeoftest.Subsystem{NQN: vol1, Namespaces: f.volumes}, nvmeoftest.Subsystem{NQN: vol2},
		nvmeoftest.Subsystem{NQN: vol1, Namespaces: f.volumes, Transport: fabrics.RDMA}, nvmeoftest.Subsystem{NQN: vol2, Transport: fabrics.RDMA},
		nvmeoftest.Subsystem{NQN: standIn, Transport: fabrics.RDMA, Addrs: []netip.AddrPort{at("[::]:4420"), at("[::]:8009")}},
	)
	return m
}

// setVolumes gives vol1 these namespaces at port1 and port2.
func (f *fabric) setVolumes(volumes ...Namespace) {
	f.volumes = nil
	for _, v := range volumes {
		f.volumes = append(f.volumes, nvmeoftest.Namespace{ID: v.ID, UUID: v.UUID, NGUID: v.NGUID, Size: v.Size, ANA: v.ANA})
	}
	f.array("192.0.2.1")
	f.array("192.0.2.2")
}

func (f *fabric) ctx() context.Context { return f.Context(f.t.Context()) }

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

// dials counts the attempts to connect to each address.
func (f *fabric) dials() map[string]int {
	n := make(map[string]int)
	for _, addr := range f.net.Dials() {
		n[addr.String()]++
	}
	return n
}

func (f *fabric) counts(addr string) (dials, reconfirmed int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.dials()[addr], f.reconfirmed
}

func (f *fabric) view(cfg Config) *View {
	cfg.Host, cfg.Browsers = me, []dnssd.Browser{f}
	v, err := discover(f.ctx(), cfg, f.kernel)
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
	l, err := f.array(at(addr).Addr().String()).Listen(addr)
	require.NoError(f.t, err)
	if f.noEvents {
		l = eventless{l}
	}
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

// An eventless listener accepts connections that are withoutEvents.
type eventless struct{ net.Listener }

func (l eventless) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return withoutEvents{c}, nil
}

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

// names returns each path as NQN@address.
func names(v *View) (all []string) {
	for _, p := range v.Paths() {
		all = append(all, string(p.Entry.NQN)+"@"+p.Entry.Addr.String())
	}
	return all
}
