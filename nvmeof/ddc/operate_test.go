package ddc_test

import (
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
)

func TestHealth(t *testing.T) {
	bothWays(t, func(f *fabric) {
		cfg := f.config(ddc.Config{Exports: volumes("v"), Listeners: f.net.Listen(ddcA+":8009", ddcB+":8009")})
		d, err := ddc.Start(f.Context(), cfg)
		require.NoError(f, err)
		defer d.Close()
		assert.ErrorContains(f, d.Health(), "waiting for a CDC")
		c := f.startCDC(cdc.Config{}, "a="+cdcA)
		pass(2 * time.Second)
		assert.NoError(f, d.Health())

		require.NoError(f, c.Abandon())
		pass(time.Second)
		assert.ErrorContains(f, d.Health(), `not up to date at the CDC "cdc"`)
		f.startCDC(cdc.Config{}, "a=192.0.2.2") // a successor
		pass(time.Second)
		assert.NoError(f, d.Health())
		assert.Equal(f, "v", f.log("192.0.2.2"))

		for _, l := range cfg.Listeners {
			assert.Equal(f, []string{"ddc"}, f.net.Listed("b"))
			l.Close()
			pass(0)
			assert.ErrorContains(f, d.Health(), "no longer listening on "+l.Addr().String())
		}
		assert.Empty(f, f.net.Listed("b"))
		assert.NotErrorIs(f, d.Health(), net.ErrClosed)
		require.NoError(f, d.Close())
		assert.ErrorIs(f, d.Health(), net.ErrClosed)
	})
}

func TestSetCDCs(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "none="+cdcA)
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "other"}}, "none="+cdcB)
		a, b := netip.MustParseAddrPort(cdcA+":8009"), netip.MustParseAddrPort(cdcB+":8009")
		d := f.start(ddc.Config{Exports: volumes("v"), CDCs: []netip.AddrPort{a}})
		pass(2 * time.Second)
		require.NoError(f, d.SetCDCs([]netip.AddrPort{a, b}))
		assert.True(f, d.CDCs()[0].Registered)
		assert.ErrorIs(f, d.SetCDCs([]netip.AddrPort{{}}), fabrics.ErrInvalid)
		pass(time.Second)
		assert.Equal(f, "v", f.log(cdcB))

		require.NoError(f, d.SetCDCs([]netip.AddrPort{b}))
		assert.Equal(f, cdcB+":8009@ registered", states(d))
		assert.Contains(f, f.log(cdcA), "v")
	})
}

func TestSetLinks(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v"), Advertise: nvmeof.AdvertiseConfig{Links: []string{"a"}}})
		pass(2 * time.Second)
		require.NoError(f, d.SetLinks(f.Context(), []string{"b"}))
		pass(2 * time.Second)
		assert.Empty(f, states(d))
		assert.Equal(f, []string{"ddc"}, f.net.Listed("b"))
		assert.Contains(f, f.log(cdcA), "v")

		require.NoError(f, d.SetLinks(f.Context(), nil))
		pass(2 * time.Second)
		assert.Equal(f, "cdc@a registered", states(d))
	})
}
