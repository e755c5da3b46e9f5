package ddc_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A store is a CDC's state file.
type store struct {
	mu      sync.Mutex
	records map[fabrics.NQN]cdc.Record
	zones   *zoning.DB
	full    atomic.Bool
}

func newStore() *store { return &store{records: make(map[fabrics.NQN]cdc.Record)} }

func (s *store) backup() *store {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &store{records: maps.Clone(s.records), zones: s.zones}
}

func (s *store) Load(context.Context) ([]cdc.Record, error) {
	return slices.Collect(maps.Values(s.backup().records)), nil
}

func (s *store) Put(_ context.Context, r cdc.Record) error {
	return s.change(func() { s.records[r.NQN] = r.Clone() })
}

func (s *store) Delete(_ context.Context, nqn fabrics.NQN) error {
	return s.change(func() { delete(s.records, nqn) })
}

func (s *store) LoadZones(context.Context) (*zoning.DB, error) { return s.backup().zones, nil }

func (s *store) PutZones(_ context.Context, db *zoning.DB) error {
	return s.change(func() { s.zones = db })
}

func (s *store) change(f func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.full.Load() {
		return errors.New("disk full")
	}
	f()
	return nil
}

func many(n int) []ddc.Export {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint("v", i)
	}
	return volumes(names...)
}

type meteredConn struct {
	net.Conn
	bytes *atomic.Int64
}

func (c meteredConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.bytes.Add(int64(n))
	return n, err
}

func (c meteredConn) Write(b []byte) (int, error) {
	c.bytes.Add(int64(len(b)))
	return c.Conn.Write(b)
}

// startMetered starts a DDC, and counts the bytes on the connections that it makes.
func (f *fabric) startMetered(exports []ddc.Export, bytes *atomic.Int64) *ddc.DDC {
	cfg := f.config(ddc.Config{Exports: exports})
	cfg.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := f.machine.DialContext(ctx, network, address)
		return meteredConn{conn, bytes}, err
	}
	d, err := ddc.Start(f.Context(), cfg)
	require.NoError(f, err)
	f.Cleanup(func() { d.Close() })
	return d
}

func TestLateCommandOfAnEarlierRunIsUndone(t *testing.T) {
	test := func(f *fabric) {
		d := f.start(ddc.Config{Exports: volumes("v", "w")})
		pass(time.Minute)
		f.net.Stall(ddcA, 20*time.Second)
		require.NoError(f, d.SetExports(volumes("w")))
		pass(time.Second)
		require.NoError(f, d.Close())
		d = f.start(ddc.Config{Exports: volumes("v", "w")})
		pass(time.Minute)
		assert.Equal(f, "v w", f.log(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
	}
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		test(f)
	})
	for _, hidden := range []bool{false, true} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			var late atomic.Bool
			f.serveStrict(&strictCDC{nqn: prefix + "cdc", hidden: hidden, before: func(_ nvmetcp.Peer, r nvmetcp.Registration) {
				late.CompareAndSwap(false, r.Task == nvmetcp.Deregister)
			}}, cdcA)
			f.advertiseCDC("a=" + cdcA)
			test(f)
			assert.True(f, late.Load(), "the command arrived")
		})
	}
}

func TestCDCRestoredFromAnOlderFile(t *testing.T) {
	bothWays(t, func(f *fabric) {
		file := newStore()
		c := f.startCDC(cdc.Config{Store: file}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: append(volumes("old", "kept"), paths("203.0.113.5")...)})
		pass(time.Minute)
		older := file.backup()
		require.NoError(f, d.SetExports(volumes("kept", "new")))
		pass(time.Hour)
		require.NoError(f, c.Close())
		f.startCDC(cdc.Config{Store: older}, "a="+cdcA)
		pass(5 * time.Second)
		assert.Equal(f, "kept new", f.log(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
	})
}

func TestRefusedDeregistrationIsAnError(t *testing.T) {
	for _, refusal := range []error{nvmetcp.ErrDenied, fabrics.ErrInvalid, errors.ErrUnsupported} {
		bothWays(t, func(f *fabric) {
			var refusing atomic.Bool
			f.startCDC(cdc.Config{AllowRegister: func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error {
				return map[bool]error{true: refusal}[refusing.Load()]
			}}, "a="+cdcA)
			d := f.start(ddc.Config{Exports: volumes("v", "w")})
			pass(time.Minute)
			refusing.Store(true)
			for range 2 {
				require.Error(f, d.Deregister(f.Context()), refusal)
			}
			assert.Len(f, f.entries(cdcA, "host"), 2)
			refusing.Store(false)
			require.NoError(f, d.Deregister(f.Context()))
			assert.Empty(f, f.log(cdcA))
		})
	}
}

func TestPullThatIsNotStoredIsReported(t *testing.T) {
	simulate(t, nvmeof.Pull, func(f *fabric) {
		file := newStore()
		f.startCDC(cdc.Config{Store: file}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v")})
		pass(time.Minute)
		file.full.Store(true)
		require.NoError(f, d.SetExports(volumes("v", "w")))
		for range 60 {
			pass(10 * time.Second)
			require.Equal(f, "v", f.log(cdcA))
			require.Equal(f, "cdc@a pending", states(d))
			require.ErrorContains(f, d.CDCs()[0].Err, "not stored")
		}
		file.full.Store(false)
		pass(time.Minute)
		assert.Equal(f, "v w", f.log(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
	})
}

func TestTooManyEntriesAreNotSentAgainAndAgain(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.startCDC(cdc.Config{MaxEntries: 16_384}, "a="+cdcA)
		var bytes atomic.Int64
		d := f.startMetered(many(17_000), &bytes)
		pass(time.Minute)
		err := d.CDCs()[0].Err
		require.ErrorIs(f, err, nvmetcp.ErrNoResources)
		require.ErrorContains(f, err, "616 entries are not registered")
		bytes.Store(0)
		pass(time.Hour)
		assert.Less(f, bytes.Swap(0), int64(6<<20))

		require.NoError(f, d.SetExports(many(16_000)))
		assert.Equal(f, "cdc@a registered", states(d))
	})
}

func TestTrafficGrowsWithTheChange(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		var sent, bytes atomic.Int64
		f.startCDC(cdc.Config{AllowRegister: func(_ context.Context, _ nvmetcp.Peer, r nvmetcp.Registration) error {
			sent.Add(int64(len(r.Entries)))
			return nil
		}}, "a="+cdcA)
		f.leave(many(1000))
		sent.Store(0)
		d := f.startMetered(many(1001), &bytes)
		pass(time.Minute)
		assert.EqualValues(f, 1, sent.Load(), "the CDC has the rest from the earlier run")

		bytes.Store(0)
		require.NoError(f, d.SetExports(many(1002)[1:]))
		assert.Equal(f, "cdc@a registered", states(d))
		assert.Less(f, bytes.Swap(0), int64(5000))
		pass(10 * time.Minute)
		assert.Less(f, bytes.Load(), int64(10_000), "there are only Keep Alive commands")
	})
}

func TestCDCWithoutANameThatHasLeftBlocksNothing(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(new(strictCDC), cdcA)
		f.serveStrict(new(strictCDC), cdcB)
		f.advertiseCDC("a=" + cdcA)
		ad := f.advertiseCDC("b=" + cdcB)
		d := f.start(ddc.Config{Exports: on("a", "b")})
		pass(time.Minute)
		require.NoError(f, ad.Close())
		f.net.SetBlocked(cdcB, true)
		pass(time.Minute)
		require.NoError(f, d.SetExports(on("b")))
		assert.Empty(f, f.log(cdcA))
	})
}

func TestCloseDuringAPushFreesTheDDC(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{before: func(nvmetcp.Peer, nvmetcp.Registration) { time.Sleep(5 * time.Second) }}, cdcA)
		f.advertiseCDC("a=" + cdcA)
		closed := func() weak.Pointer[ddc.DDC] {
			d, err := ddc.Start(f.Context(), f.config(ddc.Config{Exports: volumes("v")}))
			require.NoError(f, err)
			f.setLinks("a " + ddcA) // The lost address has a timer too.
			pass(time.Second)
			require.NoError(f, d.Close())
			return weak.Make(d)
		}()
		pass(0)
		runtime.GC()
		runtime.GC()
		assert.True(f, closed.Value() == nil)
	})
}

// The index of the exports is patched, and must be as if it had been made anew.
func TestAnyChangeToTheExportsArrives(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		d, rng := f.start(ddc.Config{}), rand.New(rand.NewPCG(1, 2))
		pass(2 * time.Second)
		var exports []ddc.Export
		for range 200 {
			i := rng.IntN(len(exports) + 1)
			exports = slices.Delete(exports, i, min(i+rng.IntN(3), len(exports)))
			for range rng.IntN(3) {
				x := volumes(fmt.Sprint("v", rng.IntN(8)))[0]
				x.Entry.PortID = uint16(rng.IntN(2))
				exports = slices.Insert(exports, rng.IntN(len(exports)+1), x)
			}
			require.NoError(f, d.SetExports(exports))
			distinct, last := make(map[string]bool), make(map[fabrics.NQN]uint16)
			for _, x := range exports {
				distinct[fmt.Sprint(x.Entry.NQN, x.Entry.PortID)], last[x.Entry.NQN] = true, x.Entry.PortID
			}
			require.Len(f, f.entries(ddcA, "host"), len(distinct))
			got := make(map[fabrics.NQN]uint16)
			for _, e := range f.entries(cdcA, "host") {
				got[e.NQN] = e.PortID
			}
			if require.Len(f, got, len(last)); f.registration == nvmeof.Push {
				require.Equal(f, last, got)
			}
			require.Equal(f, "cdc@a registered", states(d))
		}
	})
}
