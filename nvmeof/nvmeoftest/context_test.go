package nvmeoftest_test

import (
	"context"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

// The listeners are the fabric's and nothing is advertised, so even a role that starts by
// mistake opens no real port.
func TestWrongContextIsRefused(t *testing.T) {
	l := newLab(t)
	listeners := func() []net.Listener {
		listener, err := l.array.Listen(":0")
		require.NoError(t, err)
		return []net.Listener{listener}
	}
	refused := func(role io.Closer, err error) {
		t.Helper()
		if err == nil {
			role.Close()
		}
		assert.ErrorIs(t, err, fabrics.ErrInvalid)
		assert.ErrorContains(t, err, `"array", so pass that machine's Context`)
	}
	for _, ctx := range []context.Context{t.Context(), l.onServer()} {
		for _, ad := range []nvmeof.AdvertiseConfig{
			{Browsers: []dnssd.Browser{l.array}}, {Browsers: []dnssd.Browser{l.array.DNS()}},
			{Publishers: []dnssd.Publisher{l.array}}, {Publishers: []dnssd.Publisher{l.array.DNS()}},
		} {
			refused(ddc.Start(ctx, ddc.Config{Advertise: ad, Listeners: listeners()}))
			refused(cdc.Start(ctx, cdc.Config{Advertise: ad, Listeners: listeners()}))
			if ad.Browsers != nil {
				refused(host.Start(ctx, host.Config{Browsers: ad.Browsers, Host: me}))
			}
		}
	}
}
