// Package wait has the ways in which this module's goroutines wait: for a pause
// between tries, for a change, and for a lock.
package wait

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// A Backoff is a series of pauses that double from First up to Limit.
type Backoff struct {
	First, Limit time.Duration
}

// After returns the pause after a number of failures in a row, counted from 1.
func (b Backoff) After(failures int) time.Duration {
	d := b.First
	for ; failures > 1 && d < b.Limit; failures-- {
		d *= 2
	}
	return min(d, b.Limit)
}

// Jitter returns between half of d and all of it, so that the members of a fabric
// do not all return at once.
func Jitter(d time.Duration) time.Duration { return d/2 + rand.N(d/2+1) }

// Sleep waits for d, or returns the error of ctx if that ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Abandonable returns the result of f, a call that cannot be canceled, unless ctx has
// been done for grace by then. In that case f goes on alone, and late, if it is not nil,
// gets its value if it succeeds.
func Abandonable[T any](ctx context.Context, grace time.Duration, f func() (T, error), late func(T)) (T, error) {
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

// Until returns a channel that is ready at t, or never if t is zero.
func Until(t time.Time) <-chan time.Time {
	if t.IsZero() {
		return nil
	}
	return time.After(time.Until(t))
}

// A Signal wakes all who wait for a change. A waiter takes the channel before it
// looks at the state, or under the state's lock, and so misses no change. The zero
// value is ready for use.
type Signal struct {
	mu      sync.Mutex
	changed chan struct{} // nil while nobody waits
}

// Changed returns a channel that the next Notify closes.
func (s *Signal) Changed() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// Notify wakes the waiters.
func (s *Signal) Notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// A Mutex is a lock with a cancelable wait. The zero value is unlocked.
type Mutex struct {
	once sync.Once
	held chan struct{}
}

// Lock takes the lock. If ctx is done first, or by then, it returns the error of
// ctx and does not hold the lock.
func (m *Mutex) Lock(ctx context.Context) error {
	m.once.Do(func() { m.held = make(chan struct{}, 1) })
	select {
	case m.held <- struct{}{}:
		if ctx.Err() == nil {
			return nil
		}
		m.Unlock()
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Unlock releases the lock.
func (m *Mutex) Unlock() { <-m.held }
