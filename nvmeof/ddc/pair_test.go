package ddc_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// startNamed starts a controller of one array, which has an instance name of its own.
func (f *fabric) startNamed(instance, at string, mode nvmeof.RegistrationMode, exports []ddc.Export) *ddc.DDC {
	f.Helper()
	cfg := ddc.Config{
		Controller: nvmeof.Controller{Instance: instance, NQN: prefix + "array"},
		Advertise:  nvmeof.AdvertiseConfig{Registration: mode},
		CDCs:       []netip.AddrPort{netip.MustParseAddrPort(cdcA + ":8009")}, Exports: exports,
	}
	f.bind(&cfg, at)
	d, err := ddc.Start(f.Context(), cfg)
	require.NoError(f, err)
	f.Cleanup(func() { assert.NoError(f, d.Close()) })
	pass(time.Minute)
	return d
}

type starter func(exports ...string) *ddc.DDC

// everyPair runs a test for two controllers that push, are pulled or do one each, and
// that have an address each or share one. The CDC is restarted by restart.
func everyPair(t *testing.T, test func(f *fabric, first, second starter, restart func())) {
	modes := []nvmeof.RegistrationMode{nvmeof.Push, nvmeof.Pull}
	for _, at := range []string{partner + ":8009", ddcA + ":8010"} {
		for _, one := range modes {
			for _, other := range modes {
				t.Run(one.String()+" and "+other.String()+" at "+at, func(t *testing.T) {
					simulate(t, one, func(f *fabric) {
						cfg := cdc.Config{Store: newStore()}
						c := f.startCDC(cfg, "none="+cdcA)
						test(f,
							func(names ...string) *ddc.DDC { return f.startNamed("first", ddcA+":8009", one, ported(names)) },
							func(names ...string) *ddc.DDC { return f.startNamed("second", at, other, ported(names)) },
							func() {
								require.NoError(f, c.Close())
								c = f.startCDC(cfg, "none="+cdcA)
								pass(time.Minute)
							})
					})
				})
			}
		}
	}
}

// ported returns volumes whose names are one letter, each at a port of its own.
func ported(names []string) []ddc.Export {
	exports := volumes(names...)
	for i, name := range names {
		exports[i].Entry.Addr = netip.AddrPortFrom(exports[i].Entry.Addr.Addr(), 4400+uint16(name[0]))
	}
	return exports
}

func TestPairTakesOverAndGivesBack(t *testing.T) {
	everyPair(t, func(f *fabric, first, second starter, _ func()) {
		survivor := first("a")
		require.NoError(f, second("b").Close())
		assert.Equal(f, "a b(NCC)", f.log(cdcA))
		require.NoError(f, survivor.SetExports(ported([]string{"a", "b"})))
		assert.Equal(f, "a b", f.log(cdcA))
		back := second("b")
		require.NoError(f, survivor.SetExports(ported([]string{"a"})))
		assert.Equal(f, "a b", f.log(cdcA))
		pass(time.Hour)
		assert.Equal(f, "a b", f.log(cdcA))
		assert.Equal(f, []string{upToDate, upToDate}, []string{states(survivor), states(back)})
	})
}

func TestPairKeepsWhatOneOfThemWithdraws(t *testing.T) {
	everyPair(t, func(f *fabric, first, second starter, _ func()) {
		leaving := first("a", "c")
		second("b", "c")
		require.NoError(f, leaving.Deregister(f.Context()))
		assert.Equal(f, "b c", f.log(cdcA))
		pass(time.Hour)
		assert.Equal(f, "b c", f.log(cdcA))
	})
}

func TestPairKeepsThePathsOfOneThatIsDown(t *testing.T) {
	everyPair(t, func(f *fabric, first, second starter, restart func()) {
		require.NoError(f, first("a").Close())
		second("b")
		assert.Equal(f, "a(NCC) b", f.log(cdcA))
		restart()
		assert.Equal(f, "a(NCC) b", f.log(cdcA))
	})
}

func TestStandbyDoesNotStandForItsPartner(t *testing.T) {
	everyPair(t, func(f *fabric, first, second starter, _ func()) {
		if strings.HasSuffix(f.Name(), "push_and_push_at_"+ddcA+":8010") {
			return // Nothing tells the CDC whose the connection is.
		}
		active := first("a")
		second()
		require.NoError(f, active.Close())
		assert.Equal(f, "a(NCC)", f.log(cdcA))
	})
}

func TestFirstPullSparesAPartnerThatPushedFromItsAddress(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.startCDC(cdc.Config{}, "none="+cdcA)
		require.NoError(f, f.startNamed("first", ddcA+":8009", nvmeof.Push, ported([]string{"a"})).Close())
		s, err := nvmetcp.NewServer(nvmetcp.ServerConfig{NQN: prefix + "array", Role: fabrics.DDC})
		require.NoError(f, err)
		defer s.Close()
		require.NoError(f, s.SetEntries([]fabrics.Entry{ported([]string{"b"})[0].Entry}))
		l := f.net.Listen(ddcA + ":8010")[0]
		go func() { _ = s.Serve(l) }()
		_, err = nvmetcp.Kickstart(f.Context(), netip.MustParseAddrPort(cdcA+":8009"), nvmetcp.ClientConfig{DialContext: f.net.Dialer(ddcA)},
			nvmetcp.KickstartRequest{Addrs: []netip.AddrPort{netip.MustParseAddrPort(ddcA + ":8010")}})
		require.NoError(f, err)
		assert.Equal(f, "a(NCC) b", f.log(cdcA))
	})
}
