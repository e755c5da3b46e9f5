package host

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func ddc(i int) string { return fmt.Sprintf("192.0.2.%d:8009", i) }

func volumes(name string, n int) (all []fabrics.Entry) {
	for i := range n {
		all = append(all, volume(fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:", name, i)), port1))
	}
	return all
}

// appear serves and advertises a controller, after all earlier ones.
func (f *fabric) appear(name, addr string, entries ...fabrics.Entry) *nvmetcp.Server {
	s := f.serve(addr, entries...)
	f.advertise(nvmeof.Controller{Instance: name}, addr)
	pass(time.Second)
	return s
}

// tally counts the paths of each source, by its instance name or origin.
func tally(v *View) map[string]int {
	n := make(map[string]int)
	for _, p := range v.Paths() {
		for _, s := range p.Sources {
			if s.Origin == Advertised {
				n[s.Instance]++
			} else {
				n[s.Origin.String()]++
			}
		}
	}
	return n
}

// held counts the log entries that v has in memory.
func held(v *View) (n int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, s := range v.sessions {
		n += len(s.log)
	}
	return n
}

func TestMaxPaths(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		fixed := f.serve(ddc(1), volumes("fixed", 2)...)
		v := f.view(Config{Static: static(ddc(1)), MaxPaths: 10})
		errs := record(v.Watch(t.Context()))
		f.appear("old", ddc(2), volumes("old", 3)...)
		for i := range 20 {
			f.appear(fmt.Sprint("flood", i), ddc(10+i), volumes(fmt.Sprint("flood", i, "-"), 4)...)
		}
		f.appear("small", ddc(3), volumes("small", 1)...)
		pass(time.Hour)
		want := map[string]int{"static": 2, "old": 3, "flood0": 4, "small": 1}
		require.Equal(t, want, tally(v))
		require.Equal(t, 10, held(v))
		require.Equal(t, Stats{Sources: 23, Reachable: 4, Paths: 10, LogReads: 23}, v.Stats(), "nothing is read in vain")
		require.Len(t, errs(), 19)
		require.ErrorIs(t, errs()[0], nvmetcp.ErrNoResources)
		require.Regexp(t, `"flood1".* 10 paths; raise MaxPaths`, errs()[0].Error())

		require.NoError(t, fixed.SetEntries(volumes("fixed", 6)))
		pass(time.Second)
		require.Equal(t, map[string]int{"static": 6, "old": 3, "small": 1}, tally(v), "the newer give way")
		require.Equal(t, 10, held(v))
		require.Len(t, record(v.Watch(t.Context()))(), 20)

		require.NoError(t, fixed.SetEntries(volumes("fixed", 2)))
		pass(time.Second)
		require.Equal(t, want, tally(v), "a log that was let go is read again")
		require.Len(t, record(v.Watch(t.Context()))(), 19)
		require.Zero(t, v.Stats().Failures)
	})
}

func TestMaxPathsCountsAliasesAndAttributes(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		v := f.view(Config{MaxPaths: 12})
		f.appear("array", ddcA, volumes("v", 5)...)
		for _, alias := range []string{"second", "third"} {
			f.advertise(nvmeof.Controller{Instance: alias}, ddcA)
			pass(time.Second)
		}
		heavy := volume(vol1, port2)
		for range 256 {
			heavy.Attributes = append(heavy.Attributes, fabrics.Attribute{Type: 0xff00, Value: make([]byte, 4)})
		}
		require.Equal(t, 12, weigh([]fabrics.Entry{heavy}))
		f.appear("heavy", ddcB, heavy)
		require.Equal(t, map[string]int{"array": 5, "second": 5}, tally(v))
		require.Equal(t, 1, f.dials()[ddcA])
	})
}

func TestLogLeftOutIsNotPruned(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		fixed := f.serve(ddcA)
		v := f.view(Config{Static: static(ddcA), MaxPaths: 2})
		f.connect(v, ConnectConfig{Allow: AllowNQNs(vol1), Prune: true})
		f.appear("array", ddcB, volume(vol1, port2))
		require.NoError(t, fixed.SetEntries(volumes("v", 2)))
		pass(time.Hour)
		require.Equal(t, map[string]int{"static": 2}, tally(v))
		require.Equal(t, []string{vol1 + "@" + port2}, f.kernel.connected())
	})
}

// A controller that is left out may still list a path that another has dropped.
func TestNothingIsPrunedWhileALogIsMissing(t *testing.T) {
	for name, tt := range map[string]struct {
		cfg   Config
		crowd []fabrics.Entry
	}{
		"MaxPaths":   {Config{MaxPaths: 2}, volumes("v", 2)},
		"MaxSources": {Config{MaxSources: 2}, []fabrics.Entry{referral(ddc(99))}},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, f *fabric) {
				path := volume(vol1, port2)
				fixed := f.serve(ddcA, path)
				tt.cfg.Static = static(ddcA)
				f.connect(f.view(tt.cfg), ConnectConfig{Allow: AllowNQNs(vol1), Prune: true})
				array := f.appear("array", ddcB, path)
				for _, log := range [][]fabrics.Entry{{tt.crowd[0], path}, tt.crowd} {
					require.NoError(t, fixed.SetEntries(log))
					pass(time.Hour)
					require.Equal(t, []string{vol1 + "@" + port2}, f.kernel.connected())
				}
				require.NoError(t, array.SetEntries(nil))
				require.NoError(t, fixed.SetEntries(nil))
				pass(time.Hour)
				require.Empty(t, f.kernel.connected(), "every log is back")
			})
		})
	}
}

func TestFloodDisplacesNoReferral(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		fixed := f.serve(ddc(1))
		f.serve(ddc(3), volume(vol1, port1))
		f.serve(ddc(4), volume(vol2, port1))
		v := f.view(Config{Static: static(ddc(1)), MaxSources: 5})
		f.appear("old", ddc(2), referral(ddc(3)))
		for i := range 10 {
			f.appear(fmt.Sprint("flood", i), ddc(10+i), referral(ddc(30+i)))
		}
		require.Equal(t, []string{vol1 + "@" + port1}, names(v))
		require.NoError(t, fixed.SetEntries([]fabrics.Entry{referral(ddc(4))}))
		pass(time.Second)
		require.Equal(t, []string{vol1 + "@" + port1, vol2 + "@" + port1}, names(v))
		require.Len(t, v.Sources(), 5)
	})
}

func TestReadBudgetEndsTheLastRead(t *testing.T) {
	in := readBudget{reads: make(map[*source]*logRead)}
	read := func(rank int64, n int) (context.Context, func()) {
		s := new(source)
		s.rank.Store(rank)
		ctx, stop := in.start(t.Context(), s)
		in.add(s, n)
		return ctx, stop
	}
	small, stopSmall := read(9, freeReadBytes)
	third, stopThird := read(3, maxLogSize)
	second, stopSecond := read(2, 10*maxLogSize) // It started over.
	require.NoError(t, third.Err())
	first, stopFirst := read(1, maxLogSize)
	require.Equal(t, errReadBudget, context.Cause(third))
	for _, ctx := range []context.Context{first, second, small} {
		require.NoError(t, ctx.Err())
	}
	for _, stop := range []func(){stopSmall, stopThird, stopSecond, stopFirst} {
		stop()
	}
	require.Zero(t, in.total)
	require.Empty(t, in.reads)
}

func TestLargeLogGivesWay(t *testing.T) {
	for _, transport := range []fabrics.Transport{fabrics.TCP, fabrics.RoCE} {
		simulate(t, func(t *testing.T, f *fabric) {
			v := f.view(Config{})
			errs := record(v.Watch(t.Context()))
			var stop func()
			for _, n := range []int{maxLogSize, maxLogSize, 3 * freeReadBytes} { // All that there is.
				senior := new(source)
				senior.rank.Store(-1)
				_, stop = v.readBudget.start(t.Context(), senior)
				v.readBudget.add(senior, n)
			}
			f.kernel.log = volumes("large", 300)
			f.serve(ddcA, f.kernel.log...)
			f.advertise(nvmeof.Controller{Instance: "large", Transport: transport}, ddcA)
			f.appear("small", ddcB, volume(vol1, port1))
			require.Equal(t, map[string]int{"small": 1}, tally(v))
			require.Len(t, errs(), 1)
			require.ErrorIs(t, errs()[0], errReadBudget)
			stop()
			pass(maxRetry)
			require.Equal(t, map[string]int{"small": 1, "large": 300}, tally(v))
		})
	}
}
