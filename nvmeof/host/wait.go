package host

import (
	"context"
	"math"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

const forever time.Duration = math.MaxInt64

// await returns when d has passed, ctx is done or changed is ready. It reports whether
// changed was ready.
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

const maxRetry = 30 * time.Second

func backoff(failures int) time.Duration {
	return wait.Jitter(wait.Backoff{First: 200 * time.Millisecond, Limit: maxRetry}.After(failures))
}

// polling paces the reads of sysfs while the kernel is working.
var polling = wait.Backoff{First: 5 * time.Millisecond, Limit: 100 * time.Millisecond}

// withDefaultTimeout gives ctx a deadline if it has none.
func withDefaultTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, 30*time.Second)
}

// closeGrace is how long Close waits for a connection that the kernel is making.
const closeGrace = time.Second
