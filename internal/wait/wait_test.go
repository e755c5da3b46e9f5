package wait

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	b := Backoff{First: time.Second, Limit: 5 * time.Second}
	for failures, seconds := range map[int]time.Duration{0: 1, 1: 1, 2: 2, 3: 4, 4: 5, math.MaxInt: 5} {
		want := seconds * time.Second
		assert.Equal(t, want, b.After(failures), "after %d failures", failures)
		assert.InDelta(t, want*3/4, Jitter(want), float64(want/4))
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		require.NoError(t, Sleep(ctx, time.Second))
		require.ErrorIs(t, Sleep(ctx, time.Hour), context.DeadlineExceeded)
		assert.Equal(t, time.Minute, time.Since(start))
	})
}

func TestSignalWakesThoseWhoWaitedBefore(t *testing.T) {
	var s Signal
	s.Notify()
	first, second := s.Changed(), s.Changed()
	s.Notify()
	<-first
	<-second
	select {
	case <-s.Changed():
		t.Error("a later waiter was woken")
	default:
	}
}

func TestMutexWaitIsCancelable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m Mutex
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.NoError(t, m.Lock(ctx))
		require.ErrorIs(t, m.Lock(ctx), context.DeadlineExceeded)
		m.Unlock()
		for range 100 {
			require.Error(t, m.Lock(ctx), "a free lock is not taken once the context is done")
		}
		require.NoError(t, m.Lock(t.Context()))
	})
}
