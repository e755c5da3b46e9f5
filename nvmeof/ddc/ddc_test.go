package ddc_test

import (
	"context"
	"errors"
	"iter"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestServesAndNotifies(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1", "v1")})
		assert.Equal(f, "v1", f.log(ddcA))
		assert.Empty(f, f.log(cdcA))

		host, err := f.dial(ddcA, "host")
		require.NoError(f, err)
		assert.Equal(f, fabrics.DDC, host.Controller().Role)
		assert.Equal(f, host.Controller().NQN, f.advertised().NQN, "the unique NQN is advertised")
		next, stop := iter.Pull2(host.Watch(f.Context()))
		defer stop()
		require.NoError(f, d.SetExports(volumes("v1")))
		require.NoError(f, d.SetExports(volumes("v2")))
		ev, err, _ := next()
		require.NoError(f, err)
		assert.Equal(f, nvmetcp.LogChanged, ev.Kind)
		assert.Equal(f, "v2", f.log(ddcA))
	})
}

// A publisherFunc sees each service on its way to a publisher.
type publisherFunc func(context.Context, dnssd.Service) (dnssd.Publication, error)

func (p publisherFunc) Publish(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
	return p(ctx, s)
}

func TestListensBeforeItAdvertises(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		cfg := f.config(ddc.Config{Exports: volumes("v1")})
		node, seen := cfg.Advertise.Publishers[0], ""
		cfg.Advertise.Publishers[0] = publisherFunc(func(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
			seen = f.log(ddcA)
			return node.Publish(ctx, s)
		})
		d, err := ddc.Start(f.Context(), cfg)
		require.NoError(f, err)
		defer d.Close()
		assert.Equal(f, "v1", seen)
	})
}

func TestDefaultIdentity(t *testing.T) {
	identity := func(c nvmeof.Controller) (found nvmeof.Controller) {
		simulate(t, nvmeof.NoRegistration, func(f *fabric) {
			cfg := f.config(ddc.Config{})
			cfg.Controller = c
			d, err := ddc.Start(f.Context(), cfg)
			require.NoError(f, err)
			defer d.Close()
			found = f.advertised()
		})
		return found
	}
	first := identity(nvmeof.Controller{})
	assert.Equal(t, first, identity(nvmeof.Controller{}))
	_, isUUID := first.NQN.UUID()
	assert.True(t, isUUID)
	for _, c := range []nvmeof.Controller{{Port: 8010}, {Instance: "other"}} {
		other := identity(c)
		assert.NotEqual(t, first.NQN, other.NQN)
		assert.NotEqual(t, first.Host, other.Host)
	}
}

// Two DDCs that shared an NQN would each take the other's entries for stale ones.
func TestNeighborsKeepTheirEntries(t *testing.T) {
	for name, edit := range map[string]func(*fabric, *ddc.Config){
		"listener":  func(f *fabric, cfg *ddc.Config) { cfg.Listeners = f.net.Listen(ddcA + ":8010") },
		"transport": func(_ *fabric, cfg *ddc.Config) { cfg.Listeners, cfg.Controller.Transport = nil, fabrics.RoCE },
	} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			f.startCDC(cdc.Config{}, "a="+cdcA)
			cfg := f.config(ddc.Config{})
			cfg.Controller.Instance, cfg.Advertise.Publishers = "", nil
			for _, volume := range []string{"v1", "v2"} {
				cfg.Exports = volumes(volume)
				d, err := ddc.Start(f.Context(), cfg)
				require.NoError(f, err)
				defer d.Close()
				pass(2 * time.Second)
				if volume == "v1" {
					edit(f, &cfg)
				}
			}
			assert.Equal(f, "v1 v2", f.log(cdcA), name)
		})
	}
}

func TestRestrictedExports(t *testing.T) {
	exports := volumes("open", "h1only", "nobody")
	exports[1].AnyHost, exports[2].AnyHost, exports[1].Hosts = false, false, []fabrics.NQN{prefix + "h1"}
	for register, want := range map[bool]string{false: "open", true: "h1only nobody open"} {
		bothWays(t, func(f *fabric) {
			f.startCDC(cdc.Config{}, "a="+cdcA)
			d := f.start(ddc.Config{Exports: exports, RegisterRestricted: register})
			pass(2 * time.Second)
			assert.Equal(f, want, f.log(cdcA))
			assert.Equal(f, "h1only open", f.logFor(ddcA, "h1"))
			assert.Equal(f, "open", f.logFor(ddcA, "h2"))

			// The same entries under other rules are a change too.
			require.NoError(f, d.SetExports(volumes("open", "h1only", "nobody")))
			assert.Equal(f, "h1only nobody open", f.log(cdcA))
			require.NoError(f, d.SetExports(exports))
			assert.Equal(f, want, f.log(cdcA))
		})
	}
}

func TestRemovingTheLastHostHidesTheExport(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		exports := masked("v1")
		d := f.start(ddc.Config{Exports: exports})
		assert.Equal(f, "v1", f.logFor(ddcA, "h1"))
		exports[0].Hosts = nil
		require.NoError(f, d.SetExports(exports))
		assert.Empty(f, f.logFor(ddcA, "h1")+f.logFor(ddcA, "h2"))
	})
}

func TestAdmit(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		f.start(ddc.Config{Admit: func(_ context.Context, p nvmetcp.Peer) error {
			return map[bool]error{true: nvmetcp.ErrDenied}[p.Host.NQN != prefix+"h1"]
		}})
		_, err := f.dial(ddcA, "h1")
		assert.NoError(f, err)
		_, err = f.dial(ddcA, "h2")
		assert.ErrorIs(f, err, nvmetcp.ErrDenied)
	})
}

func TestHostRegistration(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		d := f.start(ddc.Config{})
		var conns []*nvmetcp.Client
		for _, name := range []fabrics.NQN{"h1", "h1", "h2"} {
			c, err := f.dial(ddcA, name)
			require.NoError(f, err)
			conns = append(conns, c)
		}
		self := nvmetcp.Registration{Hosts: []fabrics.HostEntry{{Host: fabrics.HostFor(prefix + "h1"), Transport: fabrics.TCP}}}
		require.NoError(f, conns[0].Register(f.Context(), self))
		assert.ErrorIs(f, conns[2].Register(f.Context(), self), nvmetcp.ErrDenied)
		subsystem := nvmetcp.Registration{Entries: []fabrics.Entry{volumes("v1")[0].Entry}}
		assert.ErrorIs(f, conns[0].Register(f.Context(), subsystem), nvmetcp.ErrDenied)
		var many nvmetcp.Registration
		for i := range byte(64) {
			many.Hosts = append(many.Hosts, self.Hosts[0])
			many.Hosts[i].Addr = netip.AddrFrom4([4]byte{10, 0, 0, i})
		}
		assert.ErrorIs(f, conns[0].Register(f.Context(), many), nvmetcp.ErrNoResources)

		conns[0].Close()
		for i, want := range map[int]int{1: 1, 2: 0} {
			log, err := conns[i].ReadHostLog(f.Context(), nvmetcp.LogOptions{All: true})
			require.NoError(f, err)
			assert.Len(f, log.Entries, want)
		}
		assert.Len(f, d.Hosts(), 1)
		conns[1].Close()
		pass(0)
		assert.Empty(f, d.Hosts())
	})
}

func TestBadExportsLoseNothing(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		d := f.start(ddc.Config{Exports: volumes("v1"), MaxEntries: 2})
		wild := volumes("v2", "v3")
		wild[1].Entry.Addr = netip.MustParseAddrPort("0.0.0.0:0")
		assert.ErrorIs(f, d.SetExports(wild), fabrics.ErrInvalid)
		assert.ErrorIs(f, d.SetExports(volumes("v2@")), fabrics.ErrInvalid)
		assert.ErrorIs(f, d.SetExports(volumes("v2", "v3", "v4")), nvmetcp.ErrNoResources)
		assert.Equal(f, "v1", f.log(ddcA))

		require.NoError(f, d.Close())
		assert.Empty(f, f.net.Listed("a"))
		assert.ErrorIs(f, d.SetExports(nil), net.ErrClosed)
		assert.ErrorIs(f, d.Deregister(f.Context()), net.ErrClosed)
		assert.ErrorIs(f, d.Register(), net.ErrClosed)
	})
}

func TestStartRefuses(t *testing.T) {
	type config = *ddc.Config
	static := netip.MustParseAddrPort(cdcA + ":8009")
	for want, spoil := range map[string]func(config){
		"Controller.Instance: .*64 bytes":   func(c config) { c.Controller.Instance = strings.Repeat("x", 64) },
		`Controller.NQN: .*"target-1"`:      func(c config) { c.Controller.NQN = "target-1" },
		"Controller.Transport":              func(c config) { c.Controller.Transport = fabrics.RDMA },
		"Controller.Addrs":                  func(c config) { c.Controller.Addrs = []netip.Addr{{}} },
		"CDCs .*needs push or pull":         func(c config) { c.CDCs, c.Advertise.Registration = []netip.AddrPort{static}, 0 },
		`CDCs\[1\]`:                         func(c config) { c.CDCs = []netip.AddrPort{static, {}} },
		"CDCs has 65":                       func(c config) { c.CDCs = slices.Repeat([]netip.AddrPort{static}, 65) },
		"push.*Advertise.Browsers nor CDCs": func(c config) { c.Advertise.Browsers = nil },
		"pull.*Advertise.Browsers nor CDCs": func(c config) { c.Advertise.Browsers, c.Advertise.Registration = nil, nvmeof.Pull },
		`Advertise.Registration \(9\)`:      func(c config) { c.Advertise.Registration = 9 },
		"Advertise.Publishers":              func(c config) { c.Advertise.Publishers[0] = nil },
		"Advertise.Browsers must":           func(c config) { c.Advertise.Browsers[0] = nil },
		"Advertise.Links":                   func(c config) { c.Advertise.Links = []string{""} },
		"Listeners":                         func(c config) { c.Listeners = append(c.Listeners, nil) },
		"Firmware":                          func(c config) { c.Firmware = "10.2.3-rc1" },
		"MaxConns":                          func(c config) { c.MaxConns = -1 },
		"MaxEntries -1":                     func(c config) { c.MaxEntries = -1 },
		"Exports .*MaxEntries":              func(c config) { c.MaxEntries = 1 },
		`Exports\[1\].Entry: .*empty`:       func(c config) { c.Exports[1] = ddc.Export{} },
		`Exports\[0\].Entry: .*unicast`:     func(c config) { c.Exports[0].Entry.Addr = netip.MustParseAddrPort("[::%a]:4420") },
		`Exports\[0\].Entry: .*a port`:      func(c config) { c.Exports[0].Entry.Addr = netip.MustParseAddrPort("0.0.0.0:0") },
		`Exports\[1\].Links`:                func(c config) { c.Exports[1].Links = []string{""} },
		`Exports\[1\].Hosts: .*not both`:    func(c config) { c.Exports[1].Hosts = []fabrics.NQN{"h1"} },
		`Exports\[1\].Hosts: .*empty`:       func(c config) { c.Exports[1].AnyHost, c.Exports[1].Hosts = false, []fabrics.NQN{""} },
	} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			cfg := f.config(ddc.Config{Exports: volumes("v1", "v2"), Listeners: f.net.Listen(ddcA + ":8009")})
			spoil(&cfg)
			_, err := ddc.Start(f.Context(), cfg)
			require.ErrorIs(f, err, fabrics.ErrInvalid, want)
			assert.Regexp(f, want, err.Error())
			assert.Equal(f, cfg.MaxEntries == 1, errors.Is(err, nvmetcp.ErrNoResources), want)
			_, err = f.dial(ddcA, "host")
			assert.ErrorContains(f, err, "refused", "the listener is closed")
		})
	}
}

func TestStartRefusesAnotherMachinesAddress(t *testing.T) {
	taken := loopback()[0] // so that listening fails, even where any address can be bound
	defer taken.Close()
	addr := netip.MustParseAddrPort(taken.Addr().String())
	cfg := ddc.Config{Controller: nvmeof.Controller{Addrs: []netip.Addr{addr.Addr()}, Port: addr.Port()}}
	_, err := ddc.Start(t.Context(), cfg)
	require.Error(t, err)
	assert.NotErrorIs(t, err, fabrics.ErrInvalid, "a port in use is no bad setting")

	cfg.Controller.Addrs = []netip.Addr{netip.MustParseAddr(ddcA)}
	_, err = ddc.Start(testnet.New().At(ddcB).Context(t.Context()), cfg)
	assert.ErrorContains(t, err, ddcA)
	assert.NotErrorIs(t, err, fabrics.ErrInvalid, "nor is an address that is yet to be configured")
}

func TestMissingLinkIsNoBadSetting(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		unknown := errors.New("unknown link")
		cfg := f.config(ddc.Config{Advertise: nvmeof.AdvertiseConfig{Links: []string{"c"}}})
		cfg.Advertise.Publishers[0] = publisherFunc(func(context.Context, dnssd.Service) (dnssd.Publication, error) { return nil, unknown })
		_, err := ddc.Start(f.Context(), cfg)
		assert.ErrorIs(f, err, unknown)
		assert.NotErrorIs(f, err, fabrics.ErrInvalid)
	})
}

func TestExternalController(t *testing.T) {
	bothWays(t, func(f *fabric) {
		c := f.startCDC(cdc.Config{}, "a="+cdcA)
		exports := volumes("v1")
		exports[0].Entry.Transport = fabrics.RoCE
		f.start(ddc.Config{
			Controller: nvmeof.Controller{Transport: fabrics.RoCE, Port: 4420}, Exports: exports,
			Advertise: nvmeof.AdvertiseConfig{StayListed: true},
		})
		ad := f.advertised()
		assert.Equal(f, fabrics.RoCE, ad.Transport)
		assert.EqualValues(f, 4420, ad.Port)
		assert.Equal(f, fabrics.DiscoveryNQN, ad.NQN, "what serves it may know no other name")
		assert.Equal(f, "v1", f.log(cdcA))
		assert.NotEqual(f, fabrics.DiscoveryNQN, c.Records()[0].NQN)
	})
}

func TestExternalControllerLeavesItsPortAlone(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	addr := netip.MustParseAddrPort(taken.Addr().String())
	cfg := ddc.Config{Controller: nvmeof.Controller{Addrs: []netip.Addr{addr.Addr()}, Port: addr.Port()}}
	_, err = ddc.Start(t.Context(), cfg)
	assert.ErrorContains(t, err, addr.String())

	cfg.External, cfg.Advertise.Registration, cfg.CDCs = true, nvmeof.Pull, []netip.AddrPort{addr}
	d, err := ddc.Start(t.Context(), cfg)
	require.NoError(t, err)
	assert.NoError(t, d.Close())
}
