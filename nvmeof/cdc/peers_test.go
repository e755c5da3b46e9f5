package cdc_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func peerNames(c *cdc.CDC) (names []string) {
	for _, p := range c.Peers() {
		names = append(names, label(p.Host.NQN, false))
	}
	return names
}

func TestPeersAndConnected(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		b := f.register("b", "b1")
		f.connect("host")
		a := f.serve(arrayA, volumes("a1"), "192.0.2.7:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
		connected := func() []bool {
			synctest.Wait()
			return []bool{c.Connected(prefix + "a"), c.Connected(prefix + "b"), c.Connected(prefix + "stranger")}
		}
		assert.Equal(f, []bool{true, true, false}, connected())
		require.Equal(f, []string{"b", "host"}, peerNames(c))

		c.Disconnect(c.Peers()[0])
		assert.Equal(f, []string{"host"}, peerNames(c))
		assert.Equal(f, []bool{true, false, false}, connected())
		assert.Error(f, b.Err())
		a.Close()
		assert.Equal(f, []bool{false, false, false}, connected())
		assert.Equal(f, "a1(NCC) b1(NCC)", f.log("host"))
	})
}

func TestForgetClosesTheOwnersConnections(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		c := f.start(cdc.Config{Store: store})
		a, second := f.register("a", "a1", "a2"), f.connect("a")
		f.register("b", "b1")
		store.fail(true)
		assert.Error(f, c.Forget(f.Context(), prefix+"a"))
		assert.Equal(f, []string{"a", "a", "b"}, peerNames(c))

		store.fail(false)
		require.NoError(f, c.Forget(f.Context(), prefix+"a"))
		assert.Equal(f, []string{"b"}, peerNames(c))
		assert.Error(f, f.send(a, nvmetcp.Register, "a3"))
		assert.Error(f, f.send(second, nvmetcp.Register, "a3"))
		assert.Equal(f, "b1", f.log("host"))
		f.register("a", "a1", "a2", "a3")
		assert.Equal(f, "a1 a2 a3 b1", f.log("host"))
	})
}

// A slowStore deletes only once it is let go.
type slowStore struct {
	*memStore
	proceed chan struct{}
}

func (s slowStore) Delete(ctx context.Context, nqn fabrics.NQN) error {
	<-s.proceed
	return s.memStore.Delete(ctx, nqn)
}

func TestNothingInFlightOutlivesForget(t *testing.T) {
	for range 20 { // a select between a free lock and an ended context goes either way
		simulate(t, func(f *fabric) {
			store, allow := slowStore{newStore(), make(chan struct{})}, make(chan struct{})
			c := f.start(cdc.Config{Store: store, AllowRegister: func(_ context.Context, _ nvmetcp.Peer, r nvmetcp.Registration) error {
				if r.Entries[0].NQN == prefix+"in-the-hook" {
					<-allow
				}
				return nil
			}})
			a, second := f.register("a", "a1", "a2"), f.connect("a")
			go func() { assert.NoError(f, c.Forget(f.Context(), prefix+"a")) }()
			synctest.Wait()
			go func() { assert.Error(f, f.send(a, nvmetcp.Register, "in-the-hook")) }()
			go func() { assert.Error(f, f.send(second, nvmetcp.Register, "awaiting-the-lock")) }()
			synctest.Wait()
			close(store.proceed)
			synctest.Wait()
			close(allow)
			assert.Empty(f, f.log("host"))
			assert.Empty(f, store.records)
		})
	}
}

func TestHooksMayCallTheCDC(t *testing.T) {
	simulate(t, func(f *fabric) {
		var started atomic.Pointer[cdc.CDC]
		var early, late atomic.Int32
		use := func() error {
			c := started.Load()
			if c == nil {
				early.Add(1)
				return nil
			}
			c.Records()
			c.Stats()
			c.Peers()
			c.Connected(prefix + "a")
			c.Disconnect(nvmetcp.Peer{})
			if late.Add(1) < 5 { // or no read of the log would ever end
				c.Refresh()
			}
			return nil
		}
		stored := cdc.Record{NQN: prefix + "a", Entries: volumes("a1"), Pull: cdc.PullRequest{Addr: arrayAddr}}
		started.Store(f.start(cdc.Config{
			Store:         newStore(stored),
			Admit:         func(context.Context, nvmetcp.Peer) error { return use() },
			AllowRegister: func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error { return use() },
			AllowPull:     func(r cdc.PullRequest) bool { return use() == nil && r.Nearby },
			Filter:        func(nvmetcp.Peer) func(cdc.Listing) bool { return func(cdc.Listing) bool { return use() == nil } },
		}))
		assert.EqualValues(f, 1, early.Load(), "Start asks about the stored pull")
		f.serve(arrayA, volumes("a2"), arrayAddr.String())
		require.NoError(f, f.kickstart("192.0.2.7", arrayAddr.String(), 1))
		f.register("b", "b1")
		assert.Equal(f, "a2 b1", f.log("host"))
	})
}
