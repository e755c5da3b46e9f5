package cdc_test

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// serve runs a DDC that only serves its log, at some addresses.
func (f *fabric) serve(cfg nvmetcp.ServerConfig, entries []fabrics.Entry, addrs ...string) *nvmetcp.Server {
	f.Helper()
	s, err := nvmetcp.NewServer(cfg)
	require.NoError(f, err)
	require.NoError(f, s.SetEntries(entries))
	for _, addr := range addrs {
		l, err := f.at(netip.MustParseAddrPort(addr).Addr().WithZone("").String()).Listen(addr)
		require.NoError(f, err)
		go func() { assert.ErrorIs(f, s.Serve(l), net.ErrClosed) }()
	}
	f.Cleanup(func() { s.Close() })
	return s
}

var arrayA = nvmetcp.ServerConfig{NQN: prefix + "a", Role: fabrics.DDC}

// kickstart asks for a pull at addrs, which are separated by spaces.
func (f *fabric) kickstart(from, addrs string, entries int) error {
	req := nvmetcp.KickstartRequest{Entries: entries}
	for addr := range strings.FieldsSeq(addrs) {
		req.Addrs = append(req.Addrs, netip.MustParseAddrPort(addr))
	}
	_, err := nvmetcp.Kickstart(f.Context(), cdcAddr, nvmetcp.ClientConfig{DialContext: f.at(from).DialContext}, req)
	return err
}

// askForPull advertises _ddcpull at "link=address", or in DNS if the link is "".
func (f *fabric) askForPull(node string) *nvmeof.Advertisement {
	link, addr, _ := strings.Cut(node, "=")
	var p dnssd.Publisher = f.at("192.0.2.7")
	if link == "" {
		p = f.at(addr).DNS()
	}
	a, err := nvmeof.Advertise(f.Context(), nvmeof.Controller{Instance: "a", Port: 8009, Addrs: []netip.Addr{netip.MustParseAddr(addr)}},
		nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{p}, Registration: nvmeof.Pull})
	require.NoError(f, err)
	f.Cleanup(func() { a.Close() })
	return a
}

func TestPullFollowsTheDDC(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{Retention: time.Hour})
		entries := volumes("a1", "self")
		entries[1].Kind = fabrics.CurrentDiscovery
		a := f.serve(arrayA, entries, "192.0.2.7:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
		assert.Equal(f, "a1", f.log("host"))
		assert.EqualValues(f, prefix+"a", c.Records()[0].NQN)

		require.NoError(f, a.SetEntries(volumes("a2", "a3")))
		assert.Equal(f, "a2 a3", f.log("host"), "a pull replaces the last")

		a.Close()
		pass(10 * time.Minute)
		assert.Equal(f, "a2(NCC) a3(NCC)", f.log("host"))
		a = f.serve(arrayA, volumes("a2"), "192.0.2.7:8009")
		pass(30 * time.Second)
		assert.Equal(f, "a2", f.log("host"), "the CDC goes back unasked")

		a.Close()
		pass(time.Hour + 2*time.Minute)
		assert.Empty(f, f.log("host"))
		assert.Zero(f, c.Stats().Pulls)
	})
}

func TestPullOfAnAdvertisedDDC(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		ad := f.askForPull("a=192.0.2.7")
		pass(10 * time.Minute) // it advertised before it listened
		f.serve(nvmetcp.ServerConfig{}, volumes("a1"), "192.0.2.7:8009")
		pass(30 * time.Second)
		assert.Equal(f, "a1", f.log("host"))
		assert.EqualValues(f, "nqn.2014-08.org.nvmexpress:uuid:14a6ed9b-0f0e-86ac-9d67-03e1133ce988", c.Records()[0].NQN, "state files have it")
		for _, addr := range f.net.Dials() {
			assert.Contains(f, []string{"192.0.2.7:8009", cdcAddr.String()}, addr.String())
		}

		require.NoError(f, ad.Close())
		pass(time.Hour)
		assert.Equal(f, "a1", f.log("host"), "the connection outlasts the advertisement")
	})
}

func TestManyRequestsEndInOnePull(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		a := f.serve(arrayA, volumes("a1"), "192.0.2.7:8009", "192.0.2.8:8009")
		f.askForPull("a=192.0.2.7")
		for _, addr := range []string{"192.0.2.7", "192.0.2.8", "192.0.2.8"} {
			require.NoError(f, f.kickstart(addr, addr+":8009", 1))
			assert.Equal(f, "a1", f.log("host"))
		}
		assert.Equal(f, 1, c.Stats().Pulls)
		assert.Equal(f, 1, a.Stats().Conns)

		f.net.SetBlocked("192.0.2.8", true)
		pass(time.Second)
		assert.Equal(f, "a1", f.log("host"), "it falls back on the other address")
	})
}

func TestPullIsResumedAfterARestart(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		c := f.start(cdc.Config{Store: store})
		a := f.serve(arrayA, volumes("a1"), "192.0.2.7:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
		assert.Equal(f, "a1", f.log("host"))
		require.NoError(f, c.Close())
		require.NoError(f, a.SetEntries(volumes("a2")))

		c = f.start(cdc.Config{Store: store, AllowPull: func(cdc.PullRequest) bool { return false }})
		assert.Equal(f, "a1(NCC)", f.log("host"))
		require.NoError(f, c.Close())
		f.start(cdc.Config{Store: store})
		assert.Equal(f, "a2", f.log("host"))
	})
}

func TestPushEndsAPull(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		f.serve(arrayA, volumes("a1"), "192.0.2.7:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
		assert.Equal(f, "a1", f.log("host"))
		f.register("a", "a2")
		assert.Equal(f, "a1 a2", f.log("host"))
		assert.Zero(f, c.Stats().Pulls)
		assert.Zero(f, c.Records()[0].Pull)
	})
}

func TestPushDuringStartEndsAResumedPull(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.serve(arrayA, volumes("a1"), "192.0.2.7:8009")
		store := newStore(cdc.Record{NQN: prefix + "a", Entries: volumes("a1"), Pull: cdc.PullRequest{Addr: arrayAddr}})
		pushed := make(chan error, 1)
		c := f.start(cdc.Config{Store: store, AllowPull: func(cdc.PullRequest) bool {
			go func() {
				pusher, err := f.dial(prefix + "a")
				if err == nil {
					err = f.send(pusher, nvmetcp.Register, "a2")
				}
				pushed <- err
			}()
			time.Sleep(time.Second)
			return true
		}})
		require.NoError(f, <-pushed)
		assert.Equal(f, "a1 a2", f.log("host"))
		assert.Zero(f, c.Stats().Pulls)
	})
}

func TestRefusedChangesEndNoPull(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		c := f.start(cdc.Config{Store: store, MaxRecordEntries: 2})
		a := f.serve(arrayA, volumes("a1"), "192.0.2.7:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
		assert.Equal(f, "a1", f.log("host"))

		pusher := f.connect("a")
		assert.ErrorIs(f, f.send(pusher, nvmetcp.Register, "a2", "a3"), nvmetcp.ErrNoResources)
		pusher.Close()
		assert.Equal(f, "a1", f.log("host"))
		store.fail(true)
		assert.Error(f, c.Forget(f.Context(), prefix+"a"))
		store.fail(false)
		require.NoError(f, a.SetEntries(volumes("a4")))
		assert.Equal(f, "a4", f.log("host"))

		require.NoError(f, c.Forget(f.Context(), prefix+"a"))
		require.NoError(f, a.SetEntries(volumes("a5")))
		assert.Empty(f, f.log("host"))
	})
}

func TestWhichAddressesAreDialed(t *testing.T) {
	for _, tt := range []struct {
		kickstart, node, addr string // a request by kickstart from an address, or from a node
		nearby                bool
	}{
		{kickstart: "203.0.113.7", addr: "203.0.113.7:8009", nearby: true},
		{kickstart: "192.0.2.8", addr: "192.0.2.7:8009", nearby: true},
		{kickstart: "203.0.113.7", addr: "192.0.2.7:8009"},
		{kickstart: "192.0.2.7", addr: "203.0.113.7:8009"},
		{kickstart: "192.0.2.7", addr: "127.0.0.1:8009"},
		{node: "a=192.0.2.7", addr: "192.0.2.7:8009", nearby: true},
		{node: "a=fe80::7%a", addr: "[fe80::7%a]:8009", nearby: true},
		{node: "a=203.0.113.7", addr: "203.0.113.7:8009"},
		{node: "a=127.0.0.1", addr: "127.0.0.1:8009"},
		{node: "=192.0.2.7", addr: "192.0.2.7:8009"},
	} {
		for _, hook := range []func(cdc.PullRequest) bool{nil, func(cdc.PullRequest) bool { return true }} {
			simulate(t, func(f *fabric) {
				allowed := tt.nearby || hook != nil
				f.net.At("192.0.2.1", "a=fe80::1")
				f.net.At("192.0.2.7", "a=fe80::7")
				f.start(cdc.Config{AllowPull: hook, Listeners: f.net.Listen(cdcAddr.String())})
				a := f.serve(arrayA, volumes("a1"), tt.addr)
				if tt.node != "" {
					f.askForPull(tt.node)
				} else if err := f.kickstart(tt.kickstart, tt.addr, 1); !allowed {
					assert.ErrorIs(f, err, nvmetcp.ErrDenied)
				}
				assert.Equal(f, allowed, f.log("host") == "a1", "%+v", tt)
				assert.Equal(f, allowed, a.Stats().Accepted > 0, "%+v", tt)
			})
		}
	}
}

func TestPullRefusals(t *testing.T) {
	deny := func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error { return nvmetcp.ErrDenied }
	for name, tt := range map[string]struct {
		cdc cdc.Config
		ddc nvmetcp.ServerConfig
	}{
		"not allowed":      {cdc.Config{AllowRegister: deny}, arrayA},
		"MaxRecordEntries": {cdc.Config{MaxRecordEntries: 1}, arrayA},
		"it is a CDC":      {cdc.Config{}, nvmetcp.ServerConfig{Role: fabrics.CDC}},
	} {
		simulate(t, func(f *fabric) {
			c := f.start(tt.cdc)
			f.serve(tt.ddc, volumes("a1", "a2"), "192.0.2.7:8009")
			go func() {
				time.Sleep(time.Second)
				assert.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
			}()
			for _, err := range c.Watch(f.Context()) {
				assert.ErrorContains(f, err, name)
				break
			}
			pass(time.Minute)
			assert.Empty(f, f.log("host"))
			assert.Zero(f, c.Stats().Pulls)
		})
	}
}

func TestKickstartLimits(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{MaxEntries: 2, MaxPulls: 2})
		f.serve(arrayA, volumes("a1", "a2"), "192.0.2.7:8009")
		assert.ErrorIs(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 3), nvmetcp.ErrNoResources)
		for range 2 {
			require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 2))
			assert.Equal(f, "a1 a2", f.log("host"))
		}
		assert.ErrorIs(f, f.kickstart("192.0.2.8", "192.0.2.8:8009", 1), nvmetcp.ErrNoResources)
		require.NoError(f, f.kickstart("192.0.2.8", "192.0.2.8:8009", 0))
		assert.ErrorIs(f, f.kickstart("192.0.2.9", "192.0.2.9:8009", 0), nvmetcp.ErrNoResources)
	})
}

func TestFullCDCKnowsADDCAtAnotherAddress(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{MaxEntries: 3, MaxPulls: 2})
		a := f.serve(arrayA, volumes("a1", "a2"), "192.0.2.7:8009", "192.0.2.8:8009")
		f.serve(nvmetcp.ServerConfig{NQN: prefix + "b"}, volumes("b1", "b2"), "192.0.2.9:8009")
		f.register("c", "c1")
		for _, addr := range []string{"192.0.2.7", "192.0.2.8"} {
			require.NoError(f, f.kickstart(addr, addr+":8009", 2))
			assert.Equal(f, "a1 a2 c1", f.log("host"))
		}
		assert.ErrorIs(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 3), nvmetcp.ErrNoResources, "it has grown")
		assert.ErrorIs(f, f.kickstart("192.0.2.9", "192.0.2.9:8009", 2), nvmetcp.ErrNoResources, "another DDC")
		f.net.SetBlocked("192.0.2.10", true)
		assert.ErrorIs(f, f.kickstart("192.0.2.9", "192.0.2.10:8009", 2), nvmetcp.ErrNoResources, "no answer")
		assert.Equal(f, "a1 a2 c1", f.log("host"))
		assert.Equal(f, 1, c.Stats().Pulls)
		assert.Equal(f, 1, a.Stats().Conns)

		require.NoError(f, f.kickstart("192.0.2.9", "192.0.2.10:8009", 0))
		accepted := a.Stats().Accepted
		assert.ErrorIs(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 2), nvmetcp.ErrNoResources)
		assert.Equal(f, accepted, a.Stats().Accepted, "MaxPulls bounds the asking too")
	})
}

func TestStalledDDCDelaysNobody(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{})
		f.net.SetBlocked("192.0.2.8", true)
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.8:8009", 1))
		start := time.Now()
		f.serve(arrayA, volumes("a1"), "192.0.2.7:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
		f.register("b", "b1")
		assert.Equal(f, "a1 b1", f.log("host"))
		assert.Zero(f, time.Since(start))
	})
}
