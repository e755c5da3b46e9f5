package host

import (
	"context"
	"math"
	"math/rand/v2"
	"time"
)

const forever time.Duration = math.MaxInt64

// A signal wakes one goroutine. Raising it twice is the same as once.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// wait returns when d has passed, ctx is done or the signal is raised. It
// reports the last.
func (s signal) wait(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-s:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

func sleep(ctx context.Context, d time.Duration) { signal(nil).wait(ctx, d) }

const (
	minRetry = 100 * time.Millisecond
	maxRetry = 30 * time.Second
)

// backoff returns the pause after a number of failures in a row, from 1. It is
// jittered, so that the hosts of a fabric do not all return at once.
func backoff(failures int) time.Duration {
	d := min(2*minRetry<<min(failures-1, 16), maxRetry)
	return d/2 + rand.N(d/2)
}
