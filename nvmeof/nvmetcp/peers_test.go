package nvmetcp

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestPeersAndDisconnect(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		went := make(chan Peer, 9)
		r := newRig(t, ServerConfig{Disconnected: func(p Peer) { went <- p }})
		a, b := r.dial(ClientConfig{Host: testHost}), r.dial(ClientConfig{Host: testHost, Role: fabrics.DDC})
		r.greet(framing{}) // it has not said who it is
		peers := r.Peers()
		require.Equal(t, []Peer{
			{Remote: clientAddr, Local: serverAddr, Host: testHost, ControllerID: 1, Persistent: true},
			{Remote: clientAddr, Local: serverAddr, Host: testHost, ControllerID: 2, Persistent: true, Discovery: true},
		}, peers)

		for id := range uint16(5) {
			r.Disconnect(Peer{ControllerID: id})
		}
		synctest.Wait()
		assert.Equal(t, 3, r.Stats().Conns, "the whole peer must match")

		for range 2 {
			r.Disconnect(peers[0])
			assert.Equal(t, peers[1:], r.Peers())
			<-a.Done()
		}
		synctest.Wait()
		require.Len(t, went, 1)
		assert.Equal(t, peers[0], <-went)
		assert.NoError(t, b.Err())
		assert.Equal(t, ServerStats{Conns: 2, Accepted: 3}, r.Stats())

		b.Close()
		<-went
		assert.Empty(t, r.Peers())
	})
}

func TestDisconnectEndsAHook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r *rig
		drop := func(ctx context.Context, p Peer) error {
			r.Disconnect(p)
			assert.ErrorIs(t, ctx.Err(), context.Canceled)
			return nil
		}
		start := time.Now()
		r = newRig(t, ServerConfig{
			Admit: func(ctx context.Context, p Peer) error {
				if assert.Empty(t, r.Peers()); p.Discovery {
					return drop(ctx, p)
				}
				return nil
			},
			Register: func(ctx context.Context, p Peer, _ Registration) error { return drop(ctx, p) },
		})
		_, err := r.tryDial(ClientConfig{Role: fabrics.DDC})
		assert.Error(t, err)
		assert.Error(t, r.dial(ClientConfig{}).Register(t.Context(), Registration{Entries: volumes(1)}))
		synctest.Wait()
		assert.Zero(t, r.Stats().Conns)
		assert.Zero(t, time.Since(start))
	})
}
