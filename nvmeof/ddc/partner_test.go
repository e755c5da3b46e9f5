package ddc_test

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const partner = "192.0.2.8"

// paths returns the volume "v" at some addresses.
func paths(addrs ...string) (exports []ddc.Export) {
	for _, a := range addrs {
		if _, err := netip.ParseAddr(a); err == nil {
			a += ":4420"
		}
		exports = append(exports, wildcard(a)...)
	}
	return exports
}

// startController starts one of an array's controllers, which listens at an address and
// port. They all have one NQN, one instance name and one machine.
func (f *fabric) startController(at string, exports []ddc.Export) *ddc.DDC {
	f.Helper()
	cfg := ddc.Config{
		Controller: nvmeof.Controller{Instance: "array", NQN: prefix + "array"},
		Advertise:  nvmeof.AdvertiseConfig{Registration: f.registration},
		CDCs:       []netip.AddrPort{netip.MustParseAddrPort(cdcA + ":8009")}, Exports: exports,
	}
	f.bind(&cfg, at)
	d, err := ddc.Start(f.Context(), cfg)
	require.NoError(f, err)
	f.Cleanup(func() { assert.NoError(f, d.Close()) })
	return d
}

// bind makes a DDC listen at one address and port, and dial from that address.
func (f *fabric) bind(cfg *ddc.Config, at string) {
	own := netip.MustParseAddrPort(at).Addr()
	f.net.At(ddcA, own.String())
	cfg.Listeners = f.net.Listen(at)
	cfg.DialContext = func(ctx context.Context, _, address string) (net.Conn, error) {
		return system.From(ctx).Dial(ctx, "", own, address)
	}
}

const upToDate = cdcA + ":8009@ registered"

func TestPartnersKeepEachOthersPaths(t *testing.T) {
	test := func(f *fabric) {
		f.setLinks("a " + ddcA + " " + partner)
		first := f.startController(ddcA+":8009", paths(ddcA))
		second := f.startController(partner+":8009", paths(partner))
		pass(time.Hour)
		assert.Equal(f, ddcA+" "+partner, f.addrs(cdcA))
		assert.Equal(f, []string{upToDate, upToDate}, []string{states(first), states(second)})

		require.NoError(f, second.Close())
		require.NoError(f, first.Close())
		first = f.startController(ddcA+":8009", paths(ddcA))
		pass(time.Hour)
		assert.Equal(f, ddcA+" "+partner, f.addrs(cdcA), "the partner's volumes may still be served")
		require.NoError(f, first.Deregister(f.Context()))
		assert.Equal(f, partner, f.addrs(cdcA))
	}
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "none="+cdcA)
		test(f)
	})
	t.Run("another vendor's CDC", func(t *testing.T) {
		simulate(t, nvmeof.Push, func(f *fabric) {
			f.serveStrict(&strictCDC{nqn: prefix + "cdc"}, cdcA)
			test(f)
		})
	})
}

func TestThreePortsUnderOneNQNArePulled(t *testing.T) {
	for _, ports := range [][]string{
		{ddcA + ":8009", partner + ":8009", "192.0.2.9:8009"},
		{ddcA + ":8009", ddcA + ":8010", ddcA + ":8011"},
	} {
		simulate(t, nvmeof.Pull, func(f *fabric) {
			f.startCDC(cdc.Config{}, "none="+cdcA)
			var all []*ddc.DDC
			for _, port := range ports {
				all = append(all, f.startController(port, paths(port)))
			}
			pass(time.Hour)
			assert.Len(f, f.entries(cdcA, "host"), 3, ports)
			for _, d := range all {
				assert.Equal(f, upToDate, states(d), ports)
			}
			require.NoError(f, all[2].Close())
			require.NoError(f, all[0].Deregister(f.Context()))
			pass(time.Hour)
			assert.Equal(f, "v v(NCC)", f.log(cdcA), ports)
		})
	}
}

func TestTakeoverAndGiveback(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "none="+cdcA)
		survivor := f.startController(ddcA+":8009", paths(ddcA))
		failed := f.startController(partner+":8009", paths(partner))
		pass(time.Minute)
		require.NoError(f, failed.Close())
		assert.Equal(f, "v v(NCC)", f.log(cdcA))
		require.NoError(f, survivor.SetExports(paths(ddcA, partner)))
		assert.Equal(f, "v v", f.log(cdcA))

		f.startController(partner+":8009", paths(partner))
		pass(time.Minute)
		require.NoError(f, survivor.SetExports(paths(ddcA)))
		pass(time.Hour)
		assert.Equal(f, "v v", f.log(cdcA))
		require.NoError(f, survivor.Close())
		assert.Equal(f, "v v(NCC)", f.log(cdcA))
	})
}

func TestAnswersForAPartnersNQN(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		d := f.start(ddc.Config{Aliases: []fabrics.NQN{prefix + "first"}})
		answers := func(nqn fabrics.NQN) bool {
			cfg := nvmetcp.ClientConfig{Host: fabrics.HostFor(prefix + "host"), NQN: nqn, DialContext: f.net.Dialer(cdcA)}
			c, err := nvmetcp.Dial(f.Context(), netip.MustParseAddrPort(ddcA+":8009"), cfg)
			if err != nil {
				return false
			}
			defer c.Close()
			return c.Controller().NQN == nqn
		}
		assert.Equal(f, []bool{true, false}, []bool{answers(prefix + "first"), answers(prefix + "second")})
		require.NoError(f, d.SetAliases([]fabrics.NQN{prefix + "second"}))
		require.ErrorIs(f, d.SetAliases([]fabrics.NQN{"third"}), fabrics.ErrInvalid)
		assert.Equal(f, []bool{false, true}, []bool{answers(prefix + "first"), answers(prefix + "second")})
	})
}
