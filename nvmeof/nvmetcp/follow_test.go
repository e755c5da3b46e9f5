package nvmetcp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDialAnyPassesASilentAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{})
		cfg := ClientConfig{DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			if address == serverAddr.String() {
				return r.listener.dial(ctx, network, address)
			}
			<-ctx.Done()
			return nil, ctx.Err()
		}}
		start := time.Now()
		c, err := DialAny(t.Context(), []netip.AddrPort{netip.MustParseAddrPort("192.0.2.2:8009"), serverAddr}, cfg)
		require.NoError(t, err)
		defer c.Close()
		assert.Equal(t, serverAddr, c.RemoteAddr())
		assert.Equal(t, 250*time.Millisecond, time.Since(start))

		_, err = DialAny(t.Context(), nil, cfg)
		assert.ErrorContains(t, err, "no address")
	})
}

func TestWatchLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{}, volumes(1)...)
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		var sizes []int
		for log, err := range r.dial(ClientConfig{}).WatchLog(ctx, LogOptions{}) {
			require.NoError(t, err)
			sizes = append(sizes, len(log.Entries))
			require.NoError(t, r.SetEntries(volumes(min(len(sizes)+1, 3))))
		}
		assert.Equal(t, []int{1, 2, 3}, sizes)

		var errs []error
		for _, err := range r.dial(ClientConfig{KeepAlive: -1}).WatchLog(t.Context(), LogOptions{}) {
			errs = append(errs, err)
		}
		require.Len(t, errs, 2)
		assert.NoError(t, errs[0])
		assert.ErrorIs(t, errs[1], errors.ErrUnsupported)
	})
}
