package ddc_test

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func (f *fabric) advertiseOnBoth() {
	f.advertiseCDC("a=" + cdcA)
	f.advertiseCDC("b=" + cdcB)
}

// serveWithoutNQN runs and advertises on both links a CDC whose log never changes.
func (f *fabric) serveWithoutNQN(answer func(nvmetcp.Registration) error, log ...fabrics.Entry) {
	s, err := nvmetcp.NewServer(nvmetcp.ServerConfig{Role: fabrics.CDC,
		Register: func(_ context.Context, _ nvmetcp.Peer, r nvmetcp.Registration) error { return answer(r) }})
	require.NoError(f, err)
	f.Cleanup(func() { s.Close() })
	require.NoError(f, s.SetEntries(log))
	for _, l := range f.net.Listen(cdcA+":8009", cdcB+":8009") {
		go s.Serve(l) //nolint:errcheck // it ends at Close
	}
	f.advertiseOnBoth()
}

func TestCDCWithoutANameKeepsBothFabrics(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(new(strictCDC), cdcA, cdcB)
		f.advertiseCDC("a=" + cdcA)
		f.start(ddc.Config{Exports: volumes("v@a", "v@b")})
		pass(time.Second)
		f.advertiseCDC("b=" + cdcB)
		pass(time.Hour)
		assert.Equal(f, "v@a v@b", f.log(cdcA))
	})
}

func TestCDCWithoutANameKeepsAnExportThatMoves(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(new(strictCDC), cdcA, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: on("a", "b")})
		pass(time.Minute)
		places := [][]string{nil, {"a"}, {"b"}, {"a", "b"}}
		rng := rand.New(rand.NewPCG(1, 2))
		for range 50 {
			var links []string
			for range 1 + rng.IntN(3) { // pushes are under way for all but the first
				links = places[rng.IntN(len(places))]
				require.NoError(f, d.SetExports(on(links...)))
			}
			require.Equal(f, map[bool]string{true: "v"}[links != nil], f.log(cdcA), "on %q", links)
			require.Equal(f, "cdc@a registered, cdc@b registered", states(d))
		}
	})
}

func TestCDCWithoutANameKeepsAnExportThatMovesToADeadLink(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(new(strictCDC), cdcA, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: on("a", "b")})
		pass(time.Minute)
		f.net.SetBlocked(cdcB, true)
		require.NoError(f, d.SetExports(on("b")))
		pass(time.Hour)
		assert.Equal(f, "v", f.log(cdcA))
	})
}

func TestCDCWithoutANameKeepsAnExportThatReturnsDuringItsRemoval(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{before: func(p nvmetcp.Peer, r nvmetcp.Registration) {
			if r.Task == nvmetcp.Deregister && p.Local.Addr().String() == cdcA {
				time.Sleep(time.Second)
			}
		}}, cdcA, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: on("a")})
		pass(time.Minute)
		require.NoError(f, d.SetExports(nil))
		pass(time.Millisecond)
		require.NoError(f, d.SetExports(on("b")))
		pass(time.Minute)
		assert.Equal(f, "v", f.log(cdcA))
	})
}

func TestCDCWithoutANameKeepsAnExportThatReturnsWhileALinkIsBusy(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{before: func(p nvmetcp.Peer, r nvmetcp.Registration) {
			if p.Local.Addr().String() == cdcB && r.Task == nvmetcp.Deregister {
				time.Sleep(time.Second)
			}
		}}, cdcA, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: append(on("a", "b"), volumes("w@b")...)})
		pass(time.Minute)
		for _, exports := range [][]ddc.Export{on("a", "b"), nil, on("b")} { // "b" removes w all the while
			require.NoError(f, d.SetExports(exports))
			pass(time.Millisecond)
		}
		pass(time.Minute)
		assert.Equal(f, "v", f.log(cdcA))
	})
}

func TestCDCWithoutANameLosesAStaleEntryWithItsExport(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(new(strictCDC), cdcA)
		f.serveStrict(new(strictCDC), cdcB)
		f.advertiseOnBoth()
		f.leave(on("a"))
		d := f.start(ddc.Config{Exports: on("b")})
		pass(time.Minute)
		require.Equal(f, "v", f.log(cdcA))
		f.net.SetBlocked(cdcA, true)
		pass(time.Minute)
		require.NoError(f, d.SetExports(nil))
		pass(time.Minute)
		f.net.SetBlocked(cdcA, false)
		pass(time.Minute)
		assert.Empty(f, f.log(cdcA))
	})
}

func TestCDCsWithoutANameGetTheirOwnFabrics(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(new(strictCDC), cdcA)
		f.serveStrict(new(strictCDC), cdcB)
		f.advertiseOnBoth()
		logs := func() []string { return []string{f.log(cdcA), f.log(cdcB)} }
		d := f.start(ddc.Config{Exports: on("a")})
		pass(time.Minute)
		assert.Equal(f, []string{"v", ""}, logs())

		require.NoError(f, d.SetExports(on("b")))
		assert.Equal(f, []string{"v", "v"}, logs(), "the two may be one")
		require.NoError(f, d.Deregister(f.Context()))
		require.NoError(f, d.Register())
		assert.Equal(f, []string{"", "v"}, logs())

		require.NoError(f, d.SetExports(on("a")))
		assert.Equal(f, []string{"v", "v"}, logs())
		require.NoError(f, d.SetExports(masked("v")))
		assert.Equal(f, []string{"", ""}, logs())
	})
}

func TestCDCWithoutANameIsKnownAtANewAddress(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		const next = "192.0.2.2"
		f.serveStrict(&strictCDC{hidden: true}, cdcA, next)
		old := f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: volumes("v", "w")})
		pass(time.Minute)
		require.NoError(f, old.Close())
		f.net.SetBlocked(cdcA, true)
		pass(time.Minute)
		require.NoError(f, d.SetExports(volumes("v")))
		ad := f.advertiseCDC("a=" + next)
		pass(time.Minute)
		assert.Equal(f, "v", f.log(next))
		require.NoError(f, d.Deregister(f.Context()))
		assert.Empty(f, f.log(next))

		require.NoError(f, ad.Close())
		f.net.SetBlocked(next, true)
		pass(time.Minute)
		assert.NoError(f, d.Deregister(f.Context()), "it went without the entries")
	})
}

func TestCDCWithoutANameLosesWhatCameByADeadLink(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		c := f.serveStrict(&strictCDC{hidden: true}, cdcA, cdcB)
		f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: on("b")})
		pass(time.Minute)
		f.advertiseCDC("b=" + cdcB)
		require.Equal(f, "v", f.log(cdcA))
		f.net.SetBlocked(cdcB, true)
		pass(time.Hour)
		require.Equal(f, "v", f.log(cdcA))
		require.NoError(f, d.SetExports(masked("v")))
		assert.Empty(f, f.log(cdcA))

		c.commands.Store(0)
		require.NoError(f, d.SetExports(masked("v", "w")))
		pass(time.Hour)
		assert.Zero(f, c.commands.Load(), "it is removed once")
	})
}

func TestCDCWithoutANameLosesWhatCameTwiceByADeadLink(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{hidden: true, after: func(p nvmetcp.Peer) {
			if p.Local.Addr().String() == cdcA {
				time.Sleep(8 * time.Second) // so "a" hears nothing of the second time
			}
		}}, cdcA, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: on("b")})
		pass(time.Minute)
		unexport := func() {
			require.Equal(f, "v", f.log(cdcA))
			f.net.SetBlocked(cdcB, true)
			pass(time.Millisecond)
			require.NoError(f, d.SetExports(nil))
		}
		unexport()
		require.Empty(f, f.log(cdcA))
		require.NoError(f, d.SetExports(on("b")))
		f.net.SetBlocked(cdcB, false)
		pass(6 * time.Second)
		unexport()
		pass(time.Minute)
		assert.Empty(f, f.log(cdcA))
	})
}

func TestCDCWithoutANameLosesWhatALinkDiesRemoving(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{before: func(p nvmetcp.Peer, r nvmetcp.Registration) {
			if r.Task == nvmetcp.Deregister && p.Local.Addr().String() == cdcB {
				time.Sleep(time.Second)
				f.net.SetBlocked(cdcB, true)
				time.Sleep(time.Hour)
			}
		}}, cdcA, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: on("b")})
		pass(time.Minute)
		require.NoError(f, d.SetExports(nil))
		pass(10 * time.Second)
		assert.Empty(f, f.log(cdcA))
	})
}

func TestCDCWithoutANameIsNotToldOfAnotherFabric(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		a := f.serveStrict(new(strictCDC), cdcA)
		f.serveStrict(&strictCDC{after: func(nvmetcp.Peer) { time.Sleep(time.Second) }}, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{})
		pass(time.Minute)
		require.NoError(f, d.SetExports(on("b")))
		pass(time.Minute)
		require.NoError(f, d.SetExports(nil))
		pass(time.Minute)
		assert.Zero(f, a.commands.Load())
	})
}

func TestAnotherDDCsEntryAtACDCWithoutANameShieldsNoOther(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{lacks: nvmetcp.ErrDenied, others: []fabrics.Entry{on("b")[0].Entry}}, cdcA)
		f.serveStrict(new(strictCDC), cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: append(on("b"), volumes("w@a")...)})
		pass(time.Minute)
		require.NoError(f, d.SetExports(nil))
		assert.Equal(f, "v", f.log(cdcA))
		assert.Equal(f, "cdc@a registered, cdc@b registered", states(d))
	})
}

func TestDeregisterNeedsNoLogForWhatCameByADeadLink(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		c := f.serveStrict(&strictCDC{others: slices.Repeat([]fabrics.Entry{volumes("other")[0].Entry}, 1<<16)}, cdcA, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: on("b")})
		pass(time.Minute)
		f.net.SetBlocked(cdcB, true)
		pass(time.Second)
		require.Error(f, d.Deregister(f.Context()), "link b cannot say so")
		c.mu.Lock()
		defer c.mu.Unlock()
		assert.Empty(f, c.held)
	})
}

func TestFullCDCWithoutANameIsGivenTime(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		other := volumes("v1")[0].Entry // as the array's second controller has it
		other.Addr = netip.MustParseAddrPort("192.0.2.8:4420")
		var commands atomic.Int32
		f.serveWithoutNQN(func(r nvmetcp.Registration) error {
			if commands.Add(1) > 100 {
				return nvmetcp.ErrDenied // ends a loop in which no time passes
			}
			if r.Task == nvmetcp.Register {
				return nvmetcp.ErrNoResources
			}
			return nil
		}, other)
		d := f.start(ddc.Config{})
		pass(time.Minute)
		require.NoError(f, d.SetExports(volumes("v1")))
		assert.Equal(f, "cdc@a pending, cdc@b pending", states(d))
		assert.Less(f, commands.Load(), int32(10))
	})
}

func TestFaultyCDCWithoutANameLeavesAnotherAtRest(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		healthy := f.serveStrict(new(strictCDC), cdcA)
		f.serveStrict(&strictCDC{before: func(_ nvmetcp.Peer, r nvmetcp.Registration) {
			if r.Task == nvmetcp.Deregister {
				f.net.SetBlocked(cdcB, true)
				f.net.SetBlocked(cdcB, false)
			}
		}}, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Exports: volumes("v@a", "w@b")})
		pass(time.Minute)
		require.NoError(f, d.SetExports(volumes("v@a")))
		pass(time.Minute)
		healthy.commands.Store(0)
		pass(10 * time.Minute)
		assert.Zero(f, healthy.commands.Load())
	})
}

// Each log has an entry that looks stale, and that no removal clears.
func TestCDCsWithoutANameComeToRest(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		var commands atomic.Int32
		f.serveWithoutNQN(func(nvmetcp.Registration) error {
			if commands.Add(1) > 100 {
				return nvmetcp.ErrDenied // ends a loop in which no time passes
			}
			return nil
		}, volumes("v@a")[0].Entry, volumes("theirs")[0].Entry)
		d := f.start(ddc.Config{})
		for _, change := range []func() error{
			func() error { return d.SetExports(volumes("v@a", "v@b", "v")) },
			func() error { return d.SetExports(volumes("v@a", "v@b")) },
			func() error { return d.Deregister(f.Context()) },
			d.Register,
		} {
			require.NoError(f, change())
			pass(time.Minute)
			require.Less(f, commands.Swap(0), int32(20))
			pass(time.Hour)
			require.Zero(f, commands.Load())
		}
	})
}

// Exports change and links fail at random, with one CDC on both links or one on each.
func TestCDCsWithoutANameEndWithTheExports(t *testing.T) {
	for seed := range uint64(16) {
		simulate(t, nvmeof.Push, func(f *fabric) {
			rng, links, addrs := rand.New(rand.NewPCG(seed, 0)), []string{"a", "b"}, []string{cdcA, cdcB}
			var commands atomic.Int64
			slow := func(nvmetcp.Peer, nvmetcp.Registration) {
				time.Sleep(time.Duration(commands.Add(1)%3) * 20 * time.Millisecond)
			}
			if seed%2 == 0 {
				f.serveStrict(&strictCDC{before: slow}, cdcA, cdcB)
			} else {
				f.serveStrict(&strictCDC{before: slow}, cdcA)
				f.serveStrict(&strictCDC{before: slow}, cdcB)
			}
			f.advertiseOnBoth()
			d := f.start(ddc.Config{})
			pass(time.Minute)
			for range 5 {
				var all []string
				var on map[string][]string
				for range 1 + rng.IntN(6) {
					var exports []ddc.Export
					all, on = nil, make(map[string][]string)
					for _, name := range []string{"u", "v", "w"} {
						x := volumes(name)[0]
						if x.Links = [][]string{nil, links[:1], links[1:], links}[rng.IntN(4)]; x.Links != nil {
							exports, all = append(exports, x), append(all, name)
						}
						for _, link := range x.Links {
							on[link] = append(on[link], name)
						}
					}
					require.NoError(f, d.SetExports(exports))
					f.net.SetBlocked(addrs[rng.IntN(2)], rng.IntN(4) == 0)
					time.Sleep(time.Duration(rng.IntN(4)) * 15 * time.Millisecond)
				}
				f.net.SetBlocked(cdcA, false)
				f.net.SetBlocked(cdcB, false)
				pass(time.Minute)
				for i, link := range links {
					got := strings.Fields(f.log(addrs[i]))
					require.Subset(f, got, on[link], "seed %d: missing on %s", seed, link)
					require.Subset(f, all, got, "seed %d: stale on %s", seed, link)
				}
				require.Equal(f, "cdc@a registered, cdc@b registered", states(d), "seed %d", seed)
			}
		})
	}
}
