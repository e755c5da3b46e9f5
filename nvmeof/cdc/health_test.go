package cdc_test

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
)

func TestDeadListenersLeaveTheAdvertisement(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.net.At("192.0.2.1", "192.0.2.2")
		cfg := f.config(cdc.Config{Listeners: f.net.Listen("192.0.2.1:8009", "192.0.2.2:8009")})
		cfg.Controller.Addrs = []netip.Addr{cdcAddr.Addr(), netip.MustParseAddr("192.0.2.2")}
		c, err := cdc.Start(f.Context(), cfg)
		require.NoError(f, err)
		defer c.Close()
		pass(0)
		assert.NoError(f, c.Health())

		cfg.Listeners[1].Close()
		pass(0)
		assert.ErrorContains(f, c.Health(), "no longer listening on 192.0.2.2:8009")
		assert.NotErrorIs(f, c.Health(), net.ErrClosed)
		self, err := c.WaitAdvertised(f.Context())
		require.NoError(f, err)
		assert.Equal(f, []netip.Addr{cdcAddr.Addr()}, self.Addrs)

		cfg.Listeners[0].Close()
		pass(0)
		assert.Empty(f, f.net.Listed("a"))
		assert.ErrorContains(f, c.Health(), "no longer listening on 192.0.2.1:8009")
	})
}

func TestAbandon(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		require.NoError(f, c.Abandon())
		assert.ErrorIs(f, c.Health(), net.ErrClosed)
		assert.Equal(f, []string{"cdc"}, f.net.Listed("a"))
		_, err := f.dial(prefix + "host")
		assert.Error(f, err)
	})
}

func TestSetLinks(t *testing.T) {
	simulate(t, func(f *fabric) {
		var asked []string
		cfg := f.config(cdc.Config{PullAdvertised: func(ev nvmeof.Event) bool { asked = append(asked, ev.Link); return false }})
		node := f.net.At("a=192.0.2.1", "b=198.51.100.1")
		cfg.Advertise = nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}, Links: []string{"a"}}
		c, err := cdc.Start(f.Context(), cfg)
		require.NoError(f, err)
		defer c.Close()
		ddc, err := nvmeof.Advertise(f.Context(), nvmeof.Controller{Instance: "ddc", Port: 8009},
			nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{f.net.At("b=198.51.100.7")}})
		require.NoError(f, err)
		defer ddc.Close()
		pass(time.Second)
		assert.Empty(f, asked)

		require.NoError(f, c.SetLinks(f.Context(), []string{"b"}))
		assert.Empty(f, f.net.Listed("a"))
		assert.Equal(f, []string{"cdc", "ddc"}, f.net.Listed("b"))
		assert.Equal(f, []string{"b"}, asked)
	})
}
