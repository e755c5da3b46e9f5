package host

import (
	"context"
	"fmt"
	"iter"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var array = nvmeof.Controller{Instance: "array"}

// record collects the errors of a sequence.
func record[E any](events iter.Seq2[E, error]) func() []error {
	var mu sync.Mutex
	var errs []error
	go func() {
		for _, err := range events {
			if err != nil {
				mu.Lock()
				errs = append(errs, err)
				mu.Unlock()
			}
		}
	}()
	pass(0)
	return func() []error {
		mu.Lock()
		defer mu.Unlock()
		return errs
	}
}

func TestViewFollowsChanges(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		s := f.serve(ddcA, volume(vol1, "192.0.2.1:4420"))
		f.advertise(array, ddcA)
		v := f.view(Config{})
		next, stop := iter.Pull2(v.Watch(t.Context()))
		defer stop()
		expect := func(kind dnssd.EventKind, nqn fabrics.NQN) Path {
			t.Helper()
			ev, err, _ := next()
			require.NoError(t, err)
			require.Equal(t, kind, ev.Kind)
			require.Equal(t, nqn, ev.Path.Entry.NQN)
			return ev.Path
		}
		require.Equal(t, []Source{{
			Origin: Advertised, Instance: "array", Link: "a", Domain: dnssd.MustParseName("local"), Transport: fabrics.TCP,
			Reachable: true, Addr: at(ddcA), NQN: fabrics.DiscoveryNQN, Persistent: true,
		}}, expect(dnssd.Added, vol1).Sources)

		start := time.Now()
		for range 3 { // Every event must be re-armed.
			require.NoError(t, s.SetEntries([]fabrics.Entry{volume(vol1, "192.0.2.1:4420"), volume(vol2, "192.0.2.1:4420")}))
			expect(dnssd.Added, vol2)
			require.NoError(t, s.SetEntries([]fabrics.Entry{volume(vol1, "192.0.2.1:4420")}))
			expect(dnssd.Removed, vol2)
		}
		require.Less(t, time.Since(start), time.Second)
		pass(10 * time.Minute)
		require.EqualValues(t, 1, s.Stats().Accepted)
		require.Equal(t, Stats{Sources: 1, Reachable: 1, Paths: 1, LogReads: 7}, v.Stats())

		require.NoError(t, v.Close())
		require.NoError(t, v.Close())
		var last error
		for _, err, ok := next(); ok; _, err, ok = next() {
			last = err
		}
		require.ErrorIs(t, last, net.ErrClosed)
	})
}

func TestViewPolls(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.noEvents = true
		s := f.serve(ddcA, volume(vol1, port1))
		v := f.view(Config{Static: static(ddcA)})
		pass(time.Second)
		require.False(t, v.Sources()[0].Persistent)
		require.Zero(t, s.Stats().Conns)
		require.NoError(t, s.SetEntries([]fabrics.Entry{volume(vol2, port1)}))
		pass(28 * time.Second)
		require.Equal(t, []string{vol1 + "@" + port1}, names(v))
		require.False(t, v.Paths()[0].Stale())
		pass(2 * time.Second)
		require.Equal(t, []string{vol2 + "@" + port1}, names(v))
		s.Close()
		pass(time.Minute)
		require.True(t, v.Paths()[0].Stale())
	})
}

func TestViewKeepsLastLogThroughOutage(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		s := f.serve(ddcA, volume(vol1, "192.0.2.1:4420"))
		f.advertise(array, ddcA)
		v := f.view(Config{})
		errs := record(v.Watch(t.Context()))
		s.Close()
		pass(time.Hour)
		require.True(t, v.Paths()[0].Stale())
		require.Len(t, errs(), 1)
		require.Len(t, record(v.Watch(t.Context()))(), 1, "a late reader is told too")
		dials, reconfirmed := f.counts(ddcA)
		require.InDelta(t, 165, dials, 25, "one every 15 to 30 s")
		require.GreaterOrEqual(t, reconfirmed, dials-1)

		f.serve(ddcA, volume(vol2, "192.0.2.1:4420"))
		pass(maxRetry)
		require.Equal(t, []string{vol2 + "@192.0.2.1:4420"}, names(v))
		require.False(t, v.Paths()[0].Stale())
		require.Empty(t, record(v.Watch(t.Context()))())
	})
}

func TestViewRetriesUntilItListens(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		v := f.view(Config{})
		errs := record(v.Watch(t.Context()))
		f.advertise(array, ddcA, ddcB)
		pass(50 * time.Millisecond)
		require.ErrorContains(t, errs()[0], "connection refused")
		require.NotContains(t, errs()[0].Error(), "\n")
		f.serve(ddcA, volume(vol1, "192.0.2.1:4420"))
		pass(150 * time.Millisecond)
		require.Len(t, v.Paths(), 1)
	})
}

func TestViewWithdrawal(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		s := f.serve(ddcA, volume(vol1, "192.0.2.1:4420"))
		p := f.advertise(array, ddcA)
		v := f.view(Config{})
		pass(time.Second)
		p.Close()
		pass(0)
		require.True(t, v.Paths()[0].Sources[0].Withdrawn)
		s.Close()
		pass(4 * time.Minute)
		_, reconfirmed := f.counts(ddcA)
		require.Zero(t, reconfirmed)

		s = f.serve(ddcA, volume(vol1, "192.0.2.1:4420"))
		p = f.advertise(array, ddcA)
		pass(0)
		require.False(t, v.Paths()[0].Stale(), "a fresh advertisement cuts the back-off short")
		p.Close()
		pass(5*time.Minute - time.Second)
		require.Len(t, v.Paths(), 1)
		pass(time.Second)
		require.Empty(t, v.Paths())
		require.Zero(t, s.Stats().Conns)
	})
}

func TestViewRacesAddressesAndFollowsMoves(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.net.SetBlocked("192.0.2.1", true)
		old := f.serve(ddcB, volume(vol1, "192.0.2.1:4420"))
		p := f.advertise(array, ddcA, ddcB)
		v := f.view(Config{})
		pass(250 * time.Millisecond)
		require.Equal(t, at(ddcB), v.Sources()[0].Addr)

		const moved = "192.0.2.3:8009"
		f.serve(moved, volume(vol1, "192.0.2.1:4420"))
		require.NoError(t, p.Update(t.Context(), f.service(array, ddcB, moved)))
		pass(time.Second)
		require.Equal(t, at(ddcB), v.Sources()[0].Addr, "a working address is kept")
		require.NoError(t, p.Update(t.Context(), f.service(array, moved)))
		pass(0)
		require.Equal(t, at(moved), v.Sources()[0].Addr)
		require.Zero(t, old.Stats().Conns)
	})
}

func TestViewMergesDuplicates(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		const unique = "nqn.2026-01.org.example:cdc"
		secure := volume(vol1, "192.0.2.1:4420")
		secure.SecureChannel = fabrics.SecureRequired
		a := f.serveAs(nvmetcp.ServerConfig{NQN: unique}, ddcA, volume(vol1, "192.0.2.1:4420"), volume(vol1, "192.0.2.9:4420"))
		f.serve(ddcB, secure)
		f.advertise(nvmeof.Controller{Instance: "cdc", NQN: unique}, ddcA)
		v := f.view(Config{Static: static("[::ffff:192.0.2.1]:0", ddcA, ddcB)})
		pass(time.Second)
		require.Equal(t, 1, a.Stats().Conns)
		require.Equal(t, []string{vol1 + "@192.0.2.1:4420", vol1 + "@192.0.2.9:4420"}, names(v))
		p := v.Paths()[0]
		require.Len(t, p.Sources, 3)
		require.EqualValues(t, unique, p.Sources[0].NQN)
		require.True(t, p.Entry.NeedsSecureChannel())
	})
}

func TestViewHandsOverSharedConnection(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		s := f.serve(ddcA, volume(vol1, "192.0.2.1:4420"))
		v := f.view(Config{Linger: -1})
		first := f.advertise(array, ddcA)
		pass(time.Second)
		f.advertise(nvmeof.Controller{Instance: "second"}, ddcA)
		pass(time.Second)
		require.EqualValues(t, 1, s.Stats().Accepted)
		first.Close()
		pass(time.Second)
		require.Equal(t, 1, s.Stats().Conns)
		require.False(t, v.Paths()[0].Stale())
	})
}

func TestViewFallsBackToWellKnownName(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.serve(ddcA, volume(vol1, "192.0.2.1:4420"))
		f.advertise(nvmeof.Controller{Instance: "array", NQN: "nqn.2026-01.org.example:unknown"}, ddcA)
		v := f.view(Config{})
		pass(0)
		require.Len(t, v.Paths(), 1)
	})
}

func TestViewReferrals(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		const ddcC = "192.0.2.3:8009"
		secure := referral("192.0.2.4:8009")
		secure.SecureChannel = fabrics.SecureRequired
		a := f.serve(ddcA, referral(ddcA), referral(ddcB), secure, referral("127.0.0.1:8009"))
		b := f.serve(ddcB, referral(ddcC), referral(ddcA))
		c := f.serve(ddcC, referral(ddcB), volume(vol1, "192.0.2.3:4420"))
		v := f.view(Config{Static: static(ddcA)})
		pass(time.Minute)
		require.Equal(t, Referred, v.Paths()[0].Sources[0].Origin)
		require.Equal(t, map[string]int{ddcA: 1, ddcB: 1, ddcC: 1}, f.dials())

		require.NoError(t, a.SetEntries(nil))
		pass(time.Second)
		require.Empty(t, v.Paths(), "the ring of B and C does not hold itself up")
		require.Zero(t, b.Stats().Conns+c.Stats().Conns)
	})
}

func TestViewLimits(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		addr := func(i int) string { return fmt.Sprintf("192.0.2.%d:8009", i) }
		for i := 1; i <= 12; i++ {
			f.serve(addr(i), referral(addr(i+1)))
		}
		deep := f.view(Config{Static: static(addr(1))})
		flat := f.view(Config{Static: static(addr(1)), NoReferrals: true})
		few := f.view(Config{MaxSources: 3, Accept: func(ev nvmeof.Event) bool { return ev.Controller.Instance == "array" }})
		pass(time.Second)
		require.Len(t, deep.Sources(), 1+maxDepth)
		require.Len(t, flat.Sources(), 1)

		errs := record(few.Watch(t.Context()))
		f.advertise(nvmeof.Controller{Instance: "stranger"}, addr(12))
		f.advertise(array, addr(1))
		pass(time.Second)
		require.Len(t, few.Sources(), 3)
		require.Equal(t, "array", few.Sources()[0].Instance)
		require.Len(t, errs(), 1)
		require.ErrorContains(t, errs()[0], "MaxSources")
	})
}

func TestViewScopesLinkLocalEntries(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.serve(ddcA, volume(vol1, "[fe80::1]:4420"))
		f.serve(ddcB, volume(vol2, "[fe80::2]:4420"))
		f.advertise(array, ddcA)
		v := f.view(Config{Static: static(ddcB)})
		pass(0)
		require.Equal(t, []string{vol1 + "@[fe80::1%a]:4420"}, names(v))
	})
}

func TestViewRegisters(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		got := make(chan nvmetcp.Registration, 4)
		f.serveAs(nvmetcp.ServerConfig{Role: fabrics.CDC, Register: func(_ context.Context, _ nvmetcp.Peer, r nvmetcp.Registration) error {
			got <- r
			return nil
		}}, ddcA)
		f.serveAs(nvmetcp.ServerConfig{Role: fabrics.DDC}, ddcB, volume(vol1, "192.0.2.2:4420"))
		v := f.view(Config{Static: static(ddcA, ddcB)})
		f.view(Config{Static: static(ddcA), NoRegister: true})
		pass(time.Minute)
		require.Len(t, got, 1)
		entry := (<-got).Hosts[0]
		require.Equal(t, me, entry.Host)
		require.Equal(t, "192.0.2.100", entry.Addr.String())
		require.True(t, v.Sources()[0].Registered)
		require.False(t, v.Sources()[1].Registered)
		require.Len(t, v.Paths(), 1, "a refusal does not matter")
	})
}

func TestViewReadsRDMAThroughKernel(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		k := f.kernel
		k.log, k.events = []fabrics.Entry{volume(vol1, "192.0.2.2:4420")}, make(chan struct{})
		f.net.SetBlocked("192.0.2.1", true)
		f.advertise(nvmeof.Controller{Instance: "array", Transport: fabrics.RoCE, NQN: vol2}, "192.0.2.1:4420", "192.0.2.2:4420")
		v := f.view(Config{})
		pass(5 * time.Second)
		require.Len(t, v.Paths(), 1)
		want := []string{string(fabrics.DiscoveryNQN) + "@192.0.2.2:4420"}
		require.Equal(t, want, k.connected(), "the advertised name could be a volume's")

		k.do(func() { k.log = nil })
		k.events <- struct{}{}
		pass(0)
		require.Empty(t, v.Paths())

		second := f.view(Config{})
		pass(time.Second)
		require.True(t, second.Sources()[0].Reachable)
		second.Close()
		require.Equal(t, want, k.connected(), "it was adopted, and is left")
		v.Close()
		require.Empty(t, k.connected())
	})
}

// A brokenBrowser ends every browse with an error, as for an unknown link.
type brokenBrowser struct{ error }

func (b brokenBrowser) Browse(context.Context, dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(yield func(dnssd.Event, error) bool) { yield(dnssd.Event{}, b.error) }
}

func TestViewTellsLateReaderOfStoppedBrowser(t *testing.T) {
	simulate(t, func(t *testing.T, _ *fabric) {
		v, err := Start(t.Context(), Config{Host: me, Browsers: []dnssd.Browser{brokenBrowser{dnssd.ErrInvalid}}})
		require.NoError(t, err)
		defer v.Close()
		pass(time.Second)
		errs := record(v.Watch(t.Context()))()
		require.Len(t, errs, 1)
		require.ErrorIs(t, errs[0], dnssd.ErrInvalid)
	})
}

func TestBadConfig(t *testing.T) {
	for _, cfg := range []Config{
		{PollInterval: -1},
		{MaxSources: -1},
		{MaxPaths: -1},
		{Browsers: []dnssd.Browser{nil}},
		{Static: []Address{{}}},
		{Static: static("0.0.0.0:8009")},
		{Host: fabrics.Host{NQN: "two\nlines"}},
	} {
		_, err := Start(t.Context(), cfg)
		require.ErrorIs(t, err, fabrics.ErrInvalid)
	}
}
