package cdc_test

import (
	"context"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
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

func TestRegisterUpdateDeregister(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		assert.Equal(f, []string{"cdc"}, f.net.Under("_cdc", "a"))
		host := f.connect("host")
		assert.Equal(f, fabrics.CDC, host.Controller().Role)
		next, stop := iter.Pull2(host.Watch(f.Context()))
		defer stop()

		a := f.register("a", "a1", "a2")
		ev, err, _ := next()
		require.NoError(f, err)
		assert.Equal(f, nvmetcp.LogChanged, ev.Kind)
		f.register("b", "b1")
		assert.Equal(f, "a1 a2 b1", f.log("host"))

		require.NoError(f, f.send(a, nvmetcp.Update, "a1", "a3"))
		assert.ErrorIs(f, f.send(a, nvmetcp.Update, "a1", "a4"), fabrics.ErrInvalid)
		assert.Equal(f, "a3 a2 b1", f.log("host"))
		require.NoError(f, f.send(a, nvmetcp.Deregister, "a2", "a3"))
		assert.Equal(f, "b1", f.log("host"))
		assert.Len(f, c.Records(), 1)
		assert.Equal(f, 1, c.Stats().Entries)
	})
}

func TestRecordsBelongToTheirOwner(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		f.register("a", "a1")
		before := c.Records()
		b := f.connect("b")
		require.NoError(f, b.Register(f.Context(), nvmetcp.Registration{Task: nvmetcp.Deregister, Entries: volumes("a1"), Entity: prefix + "a"}))
		assert.ErrorIs(f, f.send(b, nvmetcp.Update, "a1", "b1"), fabrics.ErrInvalid)
		assert.ErrorIs(f, f.registerHost(b, "a"), nvmetcp.ErrDenied)
		anonymous, err := f.dial(fabrics.DiscoveryNQN)
		require.NoError(f, err)
		assert.ErrorIs(f, f.send(anonymous, nvmetcp.Register, "x"), nvmetcp.ErrDenied)
		assert.Equal(f, before, c.Records())

		// The same key with other contents adds to the log, and replaces nothing.
		other := volumes("a1")
		other[0].SecureChannel = fabrics.SecureNotRequired
		require.NoError(f, b.Register(f.Context(), nvmetcp.Registration{Entries: other}))
		assert.Equal(f, "a1 a1", f.log("host"))
		assert.Equal(f, before[0], c.Records()[0])
	})
}

func TestDisconnectedOwnerIsMarkedAndKept(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		f.start(cdc.Config{Retention: time.Hour, Store: store})
		a, b := f.register("a", "a1", "shared"), f.register("b", "shared")
		assert.Equal(f, "a1 shared", f.log("host"))
		a.Close()
		assert.Equal(f, "a1(NCC) shared", f.log("host"))

		pass(59 * time.Minute)
		a = f.connect("a")
		assert.Equal(f, "a1 shared", f.log("host"))
		a.Close()
		pass(30 * time.Minute)
		b.Close()
		pass(30*time.Minute - time.Second)
		assert.Equal(f, "a1(NCC) shared(NCC)", f.log("host"))
		pass(time.Second)
		assert.Equal(f, "shared(NCC)", f.log("host"))
		pass(30 * time.Minute)
		assert.Empty(f, f.log("host"))
		assert.Empty(f, store.records)
	})
}

func TestRetention(t *testing.T) {
	for retention, want := range map[time.Duration]string{0: "", -1: "a1(NCC)"} {
		simulate(t, func(f *fabric) {
			f.start(cdc.Config{Retention: retention})
			f.register("a", "a1").Close()
			pass(24*time.Hour - time.Second)
			assert.Equal(f, "a1(NCC)", f.log("host"))
			pass(time.Second)
			assert.Equal(f, want, f.log("host"))
		})
	}
}

func TestHostRegistration(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		h1, h2 := f.connect("h1"), f.connect("h2")
		require.NoError(f, f.registerHost(h1, "h1"))
		require.NoError(f, f.registerHost(h2, "h2"))
		h2.Close()
		assert.Equal(f, "h1@192.0.2.9 h2(NCC)@192.0.2.9", f.hostLog("anyone"))
		assert.Empty(f, f.log("anyone"))
		assert.Equal(f, 2, c.Stats().Hosts)
	})
}

func TestRestartServesTheStoredLog(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		c := f.start(cdc.Config{Store: store})
		f.register("a", "a1")
		require.NoError(f, f.registerHost(f.connect("h1"), "h1"))
		require.NoError(f, c.Close())
		assert.Empty(f, f.net.Listed("a"))

		pass(100 * time.Hour) // the CDC's own absence does not count
		f.start(cdc.Config{Store: store})
		assert.Equal(f, "a1(NCC)", f.log("host"))
		assert.Equal(f, "h1(NCC)@192.0.2.9", f.hostLog("host"))
		f.register("a", "a1")
		assert.Equal(f, "a1", f.log("host"))
		assert.Equal(f, 2, store.writes, "what has not changed is not written")
	})
}

func TestFailingStore(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		c := f.start(cdc.Config{Store: store, Retention: time.Hour})
		a := f.register("a", "a1")
		store.fail(true)
		assert.Error(f, f.send(a, nvmetcp.Register, "a2"))
		assert.Error(f, f.send(a, nvmetcp.Deregister, "a1"))
		assert.Equal(f, "a1", f.log("host"))
		assert.Equal(f, 1, c.Stats().Entries)

		store.fail(false)
		require.NoError(f, f.send(a, nvmetcp.Register, "a1"))
		assert.Len(f, store.records, 1, "the failed write had taken effect")

		store.fail(true)
		a.Close()
		pass(2 * time.Hour)
		assert.Equal(f, "a1(NCC)", f.log("host"))
		store.fail(false)
		pass(time.Minute)
		assert.Empty(f, f.log("host"))
	})
}

func TestLimits(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{MaxEntries: 3, MaxRecordEntries: 2})
		a, b := f.register("a", "a1", "a2"), f.register("b", "b1")
		assert.ErrorIs(f, f.send(b, nvmetcp.Register, "b2"), nvmetcp.ErrNoResources)
		require.NoError(f, f.send(a, nvmetcp.Update, "a2", "a3"))
		require.NoError(f, f.send(b, nvmetcp.Deregister, "b1"))
		assert.ErrorIs(f, f.send(a, nvmetcp.Register, "a4"), nvmetcp.ErrNoResources)
		require.NoError(f, f.send(b, nvmetcp.Register, "b2"))
		assert.Equal(f, "a1 a3 b2", f.log("host"))
	})
}

func TestAccessHooks(t *testing.T) {
	simulate(t, func(f *fabric) {
		var open atomic.Bool
		c := f.start(cdc.Config{
			Admit: func(_ context.Context, p nvmetcp.Peer) error {
				return map[bool]error{true: nvmetcp.ErrDenied}[p.Host.NQN == prefix+"stranger"]
			},
			AllowRegister: func(_ context.Context, p nvmetcp.Peer, r nvmetcp.Registration) error {
				return map[bool]error{true: nvmetcp.ErrDenied}[len(r.Entries) > 0 && p.Host.NQN != prefix+"a"]
			},
			Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
				if open.Load() {
					return nil
				}
				return func(l cdc.Listing) bool { return strings.HasPrefix(string(l.Entry.NQN), string(p.Host.NQN)) }
			},
		})
		_, err := f.dial(prefix + "stranger")
		assert.ErrorIs(f, err, nvmetcp.ErrDenied)
		h1 := f.connect("h1")
		assert.ErrorIs(f, f.send(h1, nvmetcp.Register, "x"), nvmetcp.ErrDenied)
		require.NoError(f, f.registerHost(h1, "h1"))
		f.register("a", "h1-vol", "h2-vol")

		assert.Equal(f, "h1-vol", f.log("h1"))
		assert.Equal(f, "h2-vol", f.log("h2"))
		assert.Equal(f, "h1-vol h2-vol", f.log("a"))
		assert.Equal(f, "h1@192.0.2.9", f.hostLog("h1"))
		assert.Empty(f, f.hostLog("h2"))

		_, err = h1.ReadLog(f.Context(), nvmetcp.LogOptions{})
		require.NoError(f, err)
		open.Store(true)
		c.Refresh()
		for ev, err := range h1.Watch(f.Context()) {
			if require.NoError(f, err); ev.Kind == nvmetcp.LogChanged {
				break
			}
		}
		assert.Equal(f, "h1-vol h2-vol", f.log("h1"))
	})
}

func TestHostView(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{HostFilter: func(p nvmetcp.Peer) func(cdc.HostListing) bool {
			return func(cdc.HostListing) bool { return p.Host.NQN == prefix+"admin" }
		}})
		require.NoError(f, f.registerHost(f.connect("h1"), "h1"))
		require.NoError(f, f.registerHost(f.connect("h2"), "h2"))
		assert.Equal(f, "h1@192.0.2.9", f.hostLog("h1"))
		assert.Equal(f, "h1@192.0.2.9 h2@192.0.2.9", f.hostLog("admin"))
	})
}

func TestWatchAndForget(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		a := f.register("a", "a1")
		pull, stop := iter.Pull2(c.Watch(f.Context()))
		defer stop()
		next := func() string {
			ev, err, _ := pull()
			defer clear(ev.Record.Entries) // the reader's own copy
			return fmt.Sprint(ev.Kind, len(ev.Record.Entries), ev.Connected, err)
		}
		assert.Equal(f, "added 1 true <nil>", next())
		a.Close()
		assert.Equal(f, "updated 1 false <nil>", next())
		assert.Equal(f, "a1(NCC)", f.log("host"))
		require.NoError(f, c.Forget(f.Context(), prefix+"a"))
		assert.Equal(f, "removed 1 false <nil>", next())
		assert.Empty(f, f.log("host"))

		require.NoError(f, c.Close())
		assert.Contains(f, next(), net.ErrClosed.Error())
		assert.ErrorIs(f, c.Forget(f.Context(), prefix+"a"), net.ErrClosed)
	})
}

func TestAlertsOfAnotherCDC(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		other, err := nvmeof.Advertise(f.Context(), nvmeof.Controller{Instance: "other", Role: fabrics.CDC, Port: 8009},
			nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{f.net.At("a=192.0.2.2")}})
		require.NoError(f, err)
		defer other.Close()
		ctx, cancel := context.WithTimeout(f.Context(), time.Minute)
		defer cancel()
		var peers []string
		for ev, err := range c.WatchNeighbors(ctx) {
			require.NoError(f, err)
			peers = append(peers, ev.Controller.Instance)
		}
		assert.Equal(f, []string{"other"}, peers)
		assert.Empty(f, f.net.Dials())
	})
}

func TestStartNamesABadSetting(t *testing.T) {
	for field, spoil := range map[string]func(*cdc.Config){
		"instance":         func(c *cdc.Config) { c.Controller.Instance = strings.Repeat("x", 64) },
		"Transport":        func(c *cdc.Config) { c.Controller.Transport = fabrics.RoCE },
		"NQN":              func(c *cdc.Config) { c.Controller.NQN = "x" },
		"pull":             func(c *cdc.Config) { c.Controller.Pull = true },
		"address":          func(c *cdc.Config) { c.Controller.Addrs = []netip.Addr{{}} },
		"registration":     func(c *cdc.Config) { c.Advertise.Registration = nvmeof.Push },
		"publisher":        func(c *cdc.Config) { c.Advertise.Publishers[0] = nil },
		"browser":          func(c *cdc.Config) { c.Advertise.Browsers[0] = nil },
		"Listeners":        func(c *cdc.Config) { c.Listeners = append([]net.Listener{nil}, c.Listeners...) },
		"MaxEntries":       func(c *cdc.Config) { c.MaxEntries = -1 },
		"MaxRecordEntries": func(c *cdc.Config) { c.MaxRecordEntries = -1 },
		"MaxConns":         func(c *cdc.Config) { c.MaxConns = 100_000 },
		"MaxPulls":         func(c *cdc.Config) { c.MaxPulls = -1 },
		"Firmware":         func(c *cdc.Config) { c.Firmware = "10.4.2-rc1" },
	} {
		simulate(t, func(f *fabric) {
			cfg := f.config(cdc.Config{Listeners: f.net.Listen(cdcAddr.String())})
			spoil(&cfg)
			_, err := cdc.Start(f.Context(), cfg)
			assert.ErrorIs(f, err, fabrics.ErrInvalid, field)
			assert.ErrorContains(f, err, field)
			_, err = f.dial("host")
			assert.ErrorContains(f, err, "refused", "the listener is closed")
		})
	}
}

func TestStartRefusesAStore(t *testing.T) {
	for want, cfg := range map[string]cdc.Config{
		"raise MaxEntries": {MaxEntries: 1, Store: newStore(cdc.Record{NQN: "a", Entries: volumes("a1", "a2")})},
		`record of "a"`:    {Store: newStore(cdc.Record{NQN: "a", Entries: []fabrics.Entry{{}}})},
	} {
		simulate(t, func(f *fabric) {
			_, err := cdc.Start(f.Context(), f.config(cfg))
			assert.ErrorContains(f, err, want)
			_, err = f.dial("host")
			assert.ErrorContains(f, err, "refused", "the listener is closed")
		})
	}
}
