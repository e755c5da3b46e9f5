package cdc_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestRemovePullAfterARestartKeepsADDCThatAsked(t *testing.T) {
	simulate(t, func(f *fabric) {
		cfg := cdc.Config{Store: &pullStore{memStore: newStore()}}
		c := f.start(cfg)
		array := f.serve(arrayA, volumes("a1"), arrayAddr.String())
		require.NoError(f, f.kickstart("192.0.2.7", arrayAddr.String(), 1))
		pass(time.Second)
		require.NoError(f, c.AddPull(f.Context(), arrayAddr))
		pass(time.Second)
		require.NoError(f, array.SetEntries(volumes("a1", "a2")))
		pass(time.Second)
		require.NoError(f, c.Close())

		c = f.start(cfg)
		pass(time.Second)
		require.NoError(f, c.RemovePull(f.Context(), arrayAddr))
		assert.Equal(f, "a1 a2", f.log("host"))
		require.NoError(f, c.Close())
		f.start(cfg)
		assert.Equal(f, "a1 a2", f.log("host"), "it is still pulled")
	})
}

func TestRemovePullsOfOneArray(t *testing.T) {
	addrs := []netip.AddrPort{arrayAddr, netip.MustParseAddrPort("192.0.2.8:8009")}
	for first := range addrs {
		simulate(t, func(f *fabric) {
			c := f.start(cdc.Config{})
			f.serve(arrayA, volumes("a1"), addrs[0].String(), addrs[1].String())
			for _, addr := range addrs {
				require.NoError(f, c.AddPull(f.Context(), addr))
				pass(time.Second)
			}
			require.NoError(f, c.RemovePull(f.Context(), addrs[first]))
			assert.Equal(f, "a1", f.log("host"))
			require.NoError(f, c.RemovePull(f.Context(), addrs[1-first]))
			assert.Empty(f, f.log("host"))
		})
	}
}

// A DDC that pushes shows a CDC which pulls it no more than it would a host.
func TestPullThatWasNotAskedForKeepsWhatWasPushed(t *testing.T) {
	for _, cfg := range []cdc.Config{{Pulls: []netip.AddrPort{arrayAddr}}, {PullAdvertised: func(nvmeof.Event) bool { return true }}} {
		simulate(t, func(f *fabric) {
			cfg.Store = newStore()
			c := f.start(cdc.Config{Store: cfg.Store})
			f.sendAs(f.connectFrom("a", "192.0.2.7"), "SN1", nvmetcp.Register, "open", "restricted")
			require.NoError(f, c.Close())

			f.serve(arrayA, volumes("open"), arrayAddr.String())
			ad, err := nvmeof.Advertise(f.Context(), nvmeof.Controller{Instance: "a", Port: arrayAddr.Port()},
				nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{f.net.At("a=192.0.2.7")}})
			require.NoError(f, err)
			defer ad.Close()
			f.start(cfg)
			pass(time.Second)
			assert.Equal(f, "open restricted(NCC)", f.log("host"))
		})
	}
}
