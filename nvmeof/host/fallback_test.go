package host

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/fakedc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// withFake runs test with a view that has had a minute to read dc.
func withFake(t *testing.T, name string, dc *fakedc.Controller, test func(*testing.T, *View)) {
	t.Run(name, func(t *testing.T) {
		simulate(t, func(t *testing.T, f *fabric) {
			l := f.net.Listen(ddcA)[0]
			defer l.Close()
			dc.SetVolumes(6)
			go dc.Serve(l)
			v := f.view(Config{Static: static(ddcA)})
			pass(time.Minute)
			require.Len(t, v.Paths(), 6)
			test(t, v)
		})
	})
}

func requireFollows(t *testing.T, v *View, dc *fakedc.Controller, within time.Duration) {
	t.Helper()
	for _, n := range []int{9, 0, 5, 7} {
		dc.SetVolumes(n)
		pass(within)
		require.Len(t, v.Paths(), n)
	}
	require.Zero(t, v.Stats().Failures)
}

func TestViewDoesWithoutEachOptionalStep(t *testing.T) {
	for step, fails := range fakedc.Steps {
		if step == "log 71h" || step == "ALLHOSTE" || step == "ALLSUBE" {
			continue // A view does not take them.
		}
		for way, reaction := range fakedc.Failures {
			dc := &fakedc.Controller{Fails: fails, Reaction: reaction}
			withFake(t, step+"/"+way, dc, func(t *testing.T, v *View) {
				pass(2 * time.Minute) // A step that has timed out once gets a second try.
				before, _, _ := dc.Counts()
				requireFollows(t, v, dc, 31*time.Second)
				after, _, _ := dc.Counts()
				require.LessOrEqual(t, after, before+1, "it is remembered")
				require.Equal(t, step != "event bit 30", v.Sources()[0].Lacks != 0)
			})
		}
	}
}

func TestViewTakesAStepUpAgain(t *testing.T) {
	for _, step := range []string{"KATO", "Keep Alive", "log 00h", "EXTDLPE", "offset", "DIM"} {
		dc := &fakedc.Controller{Fails: fakedc.Steps[step], Reaction: fakedc.Ignore, Times: 1}
		withFake(t, step, dc, func(t *testing.T, v *View) {
			require.NotZero(t, v.Sources()[0].Lacks)
			pass(16 * time.Minute)
			s := v.Sources()[0]
			require.Zero(t, s.Lacks)
			require.True(t, s.Persistent && s.Registered)
			require.Equal(t, fakedc.Label, v.Paths()[0].Entry.Label)
		})
	}
}

func TestViewSeesPastACachedLog(t *testing.T) {
	otherLog := func(c fakedc.Command) bool { return c[0] == fakedc.GetLog && !c.Reads(0x70) }
	for name, tt := range map[string]struct {
		dc     *fakedc.Controller
		within time.Duration
	}{
		"as Ceph does":     {&fakedc.Controller{Old: true, MDTS: 5, Fails: otherLog, Reaction: fakedc.HangUp}, time.Second},
		"NVMe 2.1":         {&fakedc.Controller{}, time.Second},
		"no events":        {&fakedc.Controller{NoEvents: true}, 31 * time.Second},
		"no event is sent": {&fakedc.Controller{Old: true, Fails: fakedc.Steps["AER"], Reaction: fakedc.Ignore}, 31 * time.Second},
	} {
		tt.dc.Caches = true
		withFake(t, name, tt.dc, func(t *testing.T, v *View) { requireFollows(t, v, tt.dc, tt.within) })
	}
}

func TestViewKeepsItsPathsThroughABrokenLog(t *testing.T) {
	dc := &fakedc.Controller{Data: fakedc.Mishandlings["offset ignored"], MDTS: 1}
	withFake(t, "offset ignored", dc, func(t *testing.T, v *View) {
		dc.SetVolumes(100)
		pass(time.Minute)
		require.Len(t, v.Paths(), 6)
		require.ErrorContains(t, v.Sources()[0].Err, "not a whole discovery log")
	})
}

func TestOwnEntryTakesNoRoom(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		own := referral(ddcA)
		own.Kind = fabrics.CurrentDiscovery
		f.serve(ddcA, own, volume(vol1, port1))
		v := f.view(Config{Static: static(ddcA), MaxPaths: 1})
		pass(time.Second)
		require.Equal(t, []string{vol1 + "@" + port1}, names(v))
		require.Len(t, v.Sources(), 1)
	})
}

func TestUnregisteredViewSeesNCC(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		e := volume(vol1, port1)
		s := f.serveAs(nvmetcp.ServerConfig{Role: fabrics.CDC}, ddcA, e)
		v := f.view(Config{Static: static(ddcA), NoRegister: true})
		for _, e.NotConnected = range []bool{true, false} {
			pass(time.Hour)
			require.NoError(t, s.SetEntries([]fabrics.Entry{e}))
			pass(time.Second)
			require.Equal(t, e.NotConnected, v.Paths()[0].Entry.NotConnected)
		}
		require.Zero(t, v.Sources()[0].Lacks)
		require.Equal(t, 1, f.dials()[ddcA])
	})
}

// A CDC's generation also counts the changes that only other hosts are shown.
func TestNewGenerationAloneIsNoMissedEvent(t *testing.T) {
	dc := &fakedc.Controller{Fails: fakedc.Steps["AER"], Reaction: fakedc.Ignore}
	withFake(t, "no event is sent", dc, func(t *testing.T, v *View) {
		dc.SetVolumes(6)
		pass(time.Minute)
		require.EqualValues(t, 2, v.Stats().LogReads)
		require.Zero(t, v.Sources()[0].Lacks)
		dc.SetVolumes(7)
		pass(time.Minute)
		require.Equal(t, nvmetcp.StepEvents, v.Sources()[0].Lacks)
	})
}
