package cdc_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/fakedc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestStoreThatRefusesAPullLeavesTheLogSteady(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		f.start(cdc.Config{Store: store})
		a := f.serve(arrayA, volumes("a1"), arrayAddr.String())
		require.NoError(f, f.kickstart("192.0.2.7", arrayAddr.String(), 1))
		synctest.Wait()
		told := f.reader("host")
		store.fail(true)
		require.NoError(f, a.SetEntries(volumes("a1", "a2")))
		pass(10 * time.Minute)
		assert.Equal(f, "a1", f.log("host"))
		assert.Zero(f, told.Load())

		store.fail(false)
		pass(30 * time.Second)
		assert.Equal(f, "a1 a2", f.log("host"))
		assert.EqualValues(f, 1, told.Load())
	})
}

func TestHookThatBlocksDuringAPull(t *testing.T) {
	simulate(t, func(f *fabric) {
		var block atomic.Bool
		waited := make(chan time.Duration, 1)
		c := f.start(cdc.Config{AllowRegister: func(ctx context.Context, _ nvmetcp.Peer, _ nvmetcp.Registration) error {
			if start := time.Now(); block.Load() {
				<-ctx.Done()
				waited <- time.Since(start)
			}
			return ctx.Err()
		}})
		a := f.serve(arrayA, volumes("a1"), arrayAddr.String())
		require.NoError(f, f.kickstart("192.0.2.7", arrayAddr.String(), 1))
		synctest.Wait()
		block.Store(true)
		require.NoError(f, a.SetEntries(volumes("a2")))
		assert.Equal(f, 10*time.Second, <-waited)

		pass(time.Second)
		require.NoError(f, c.Forget(f.Context(), prefix+"a"))
		assert.Less(f, <-waited, time.Second, "Forget ends the hook, and does not wait for it")
		assert.Empty(f, f.log("host"))
	})
}

func TestPullDoesNotUndoALaterDeregistration(t *testing.T) {
	simulate(t, func(f *fabric) {
		meanwhile := make(chan func(), 1)
		f.start(cdc.Config{AllowRegister: func(_ context.Context, _ nvmetcp.Peer, r nvmetcp.Registration) error {
			if r.Task == nvmetcp.Register && len(meanwhile) > 0 {
				(<-meanwhile)()
			}
			return nil
		}})
		a := f.serve(arrayA, volumes("a1"), arrayAddr.String())
		require.NoError(f, f.kickstart("192.0.2.7", arrayAddr.String(), 1))
		pusher := f.connect("a")
		synctest.Wait()
		meanwhile <- func() {
			assert.NoError(f, f.send(pusher, nvmetcp.Deregister, "a1", "a2"))
			a.Close()
		}
		require.NoError(f, a.SetEntries(volumes("a1", "a2")))
		assert.Empty(f, f.log("host"))
	})
}

// A panicStore panics for one NQN.
type panicStore struct{ *memStore }

func (s panicStore) Put(ctx context.Context, r cdc.Record) error {
	if r.NQN == prefix+"a" {
		panic("a bug")
	}
	return s.memStore.Put(ctx, r)
}

func TestHooksThatPanicSpareTheOthers(t *testing.T) {
	bad := func(p nvmetcp.Peer) {
		if p.Host.NQN == prefix+"a" {
			panic("a bug")
		}
	}
	for name, cfg := range map[string]cdc.Config{
		"AllowRegister": {AllowRegister: func(_ context.Context, p nvmetcp.Peer, _ nvmetcp.Registration) error { bad(p); return nil }},
		"AllowPull":     {AllowPull: func(cdc.PullRequest) bool { panic("a bug") }},
		"Store":         {Store: panicStore{newStore()}},
	} {
		simulate(t, func(f *fabric) {
			c := f.start(cfg)
			f.serve(arrayA, volumes("a1"), arrayAddr.String())
			f.askForPull("a=192.0.2.7")
			pass(time.Minute)
			f.register("b", "b1")
			assert.Equal(f, "b1", f.log("host"), name)
			assert.Equal(f, 1, c.Stats().Entries, name)
			require.NoError(f, c.Forget(f.Context(), prefix+"a"))
		})
	}
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
			return func(cdc.Listing) bool { bad(p); return true }
		}})
		victim, told := f.connect("a"), f.reader("host")
		f.register("b", "b1")
		assert.Equal(f, "b1", f.log("host"))
		assert.Error(f, victim.Err())
		assert.EqualValues(f, 1, told.Load())
	})
}

func TestAllowPullHasADeadline(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{AllowPull: func(r cdc.PullRequest) bool {
			if r.Addr == arrayAddr {
				time.Sleep(time.Hour)
			}
			return true
		}})
		f.serve(arrayA, volumes("a1"), arrayAddr.String())
		f.askForPull("a=192.0.2.7")
		errs := make(chan error)
		go func() { errs <- f.kickstart("192.0.2.7", arrayAddr.String(), 1) }()
		assert.Error(f, <-errs)
		pass(2 * time.Hour)
		assert.Empty(f, f.log("host"))
	})
}

func TestChangeWakesOnlyTheHostsThatSeeIt(t *testing.T) {
	simulate(t, func(f *fabric) {
		var guest atomic.Value
		guest.Store(fabrics.NQN(""))
		c := f.start(cdc.Config{Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
			if p.Host.NQN == guest.Load() {
				return nil
			}
			return byOwner(p)
		}})
		hosts := []*atomic.Int32{f.reader("a-host"), f.reader("b-host"), f.reader("c-host")}
		told := func() string {
			synctest.Wait()
			return fmt.Sprint(hosts[0].Swap(0), hosts[1].Swap(0), hosts[2].Swap(0))
		}
		a := f.register("a", "shared")
		assert.Equal(f, "1 0 0", told())
		f.register("b", "b1")
		assert.Equal(f, "0 1 0", told())
		a.Close()
		assert.Equal(f, "1 0 0", told())
		guest.Store(fabrics.NQN(prefix + "c-host"))
		c.Refresh()
		assert.Equal(f, "0 0 1", told())
	})
}

func TestStartHold(t *testing.T) {
	simulate(t, func(f *fabric) {
		cfg := cdc.Config{StartHold: 8 * time.Second, Store: newStore()}
		c, start := f.start(cfg), time.Now()
		dial := func(keepAlive time.Duration, role fabrics.Role) *nvmetcp.Client {
			c, err := nvmetcp.Dial(f.Context(), cdcAddr, nvmetcp.ClientConfig{KeepAlive: keepAlive, Role: role, Timeout: time.Second, DialContext: f.net.Dialer("192.0.2.9")})
			require.NoError(f, err)
			f.Cleanup(func() { c.Close() })
			return c
		}
		read := func(c *nvmetcp.Client) string {
			log, err := c.ReadLog(f.Context(), nvmetcp.LogOptions{})
			require.NoError(f, err)
			return fmt.Sprint(len(log.Entries), " at ", time.Since(start))
		}
		assert.Equal(f, "0 at 0s", read(dial(-1, fabrics.NoRole)), "a reader that does not stay")
		assert.Equal(f, "0 at 0s", read(dial(0, fabrics.DDC)))
		time.AfterFunc(5*time.Second, func() { f.register("a", "a1") })
		host := dial(time.Second, fabrics.NoRole)
		assert.Equal(f, "1 at 8s", read(host))
		assert.Zero(f, host.Lacks(), "Keep Alive was answered meanwhile")

		require.NoError(f, c.Close())
		c, start = f.start(cfg), time.Now()
		assert.Equal(f, "1 at 0s", read(dial(0, fabrics.NoRole)), "it did not start empty")
		require.NoError(f, c.Close())

		_, err := cdc.Start(f.Context(), f.config(cdc.Config{StartHold: 11 * time.Second}))
		assert.ErrorIs(f, err, fabrics.ErrInvalid)
	})
}

func TestPullFollowsADDCThatSendsNoEvents(t *testing.T) {
	for _, reaction := range []fakedc.Reaction{fakedc.Ignore, fakedc.HangUp, 0x01} {
		simulate(t, func(f *fabric) {
			c := f.start(cdc.Config{})
			array, l := &fakedc.Controller{Fails: func(c fakedc.Command) bool { return c[0] == fakedc.AsyncEvent }, Reaction: reaction}, f.net.Listen(arrayAddr.String())[0]
			defer l.Close()
			go array.Serve(l)
			f.askForPull("a=192.0.2.7")
			for _, n := range []int{2, 3, 1} {
				array.SetVolumes(n)
				pass(time.Minute)
				assert.Equal(f, n, c.Stats().Entries, reaction)
			}
		})
	}
}
