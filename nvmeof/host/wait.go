package host

import (
	"context"
	"math"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

const forever time.Duration = math.MaxInt64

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

const maxRetry = 30 * time.Second

func backoff(failures int) time.Duration {
	return wait.Jitter(wait.Backoff{First: 200 * time.Millisecond, Limit: maxRetry}.After(failures))
}

// polling paces the looks at sysfs while the kernel is at work.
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

// abandonable returns the result of f, which the kernel may hold for a minute or
// more, unless ctx has been done for grace by then. In that case f goes on alone,
// and late gets its value if it succeeds.
func abandonable[T any](ctx context.Context, grace time.Duration, f func() (T, error), late func(T)) (T, error) {
	type result struct {
		value T
		err   error
	}
	done, abandoned := make(chan result), make(chan struct{})
	go func() {
		value, err := f()
		select {
		case done <- result{value, err}:
		case <-abandoned:
			if err == nil && late != nil {
				late(value)
			}
		}
	}()
	var r result
	select {
	case r = <-done:
	case <-ctx.Done():
		select {
		case r = <-done:
		case <-time.After(grace):
			close(abandoned)
			r.err = ctx.Err()
		}
	}
	return r.value, r.err
}
