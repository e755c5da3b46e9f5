package host

import (
	"context"
	"math"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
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

func (s signal) wait(ctx context.Context, d time.Duration) bool { return await(ctx, s, d) }

// await returns when d has passed, ctx is done or changed is ready. It reports the last.
func await(ctx context.Context, changed <-chan struct{}, d time.Duration) bool {
	if d <= 0 { // no timer that is due at once; see go.dev/issue/78156
		return false
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-changed:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

func sleep(ctx context.Context, d time.Duration) { signal(nil).wait(ctx, d) }

const maxRetry = 30 * time.Second

func backoff(failures int) time.Duration { return dial.Backoff(failures, maxRetry) }
