// Package feed carries changes from a writer that must never block to a reader
// that may be slow.
//
// The writer states what is true now. The reader gets the difference from what
// it last saw, so changes to one key coalesce and the reader always ends on the
// right state. Memory is bounded by the keys that exist plus those that the
// reader still believes to exist.
package feed

import (
	"container/list"
	"context"
	"iter"
	"sync"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// maxErrors bounds the errors that wait for the reader; the oldest give way.
const maxErrors = 64

// A Change is a difference between the state and what the reader last saw.
type Change[K comparable, V any] struct {
	Kind  dnssd.EventKind
	Key   K
	Value V // for Removed, the value that the reader last saw
}

// A Feed has one reader and any number of writers. Values are shared with the
// reader, so neither side may modify them.
type Feed[K comparable, V any] struct {
	equal func(a, b V) bool
	wake  chan struct{}

	mu     sync.Mutex
	seen   map[K]V
	queue  list.List // of *Change[K, V], oldest first
	queued map[K]*list.Element
	errs   []error
	closed bool
}

// New returns a feed that reports no update between values that are equal.
func New[K comparable, V any](equal func(a, b V) bool) *Feed[K, V] {
	return &Feed[K, V]{
		equal:  equal,
		wake:   make(chan struct{}, 1),
		seen:   make(map[K]V),
		queued: make(map[K]*list.Element),
	}
}

// Set states that k has the value v.
func (f *Feed[K, V]) Set(k K, v V) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch old, seen := f.seen[k]; {
	case !seen:
		f.put(Change[K, V]{dnssd.Added, k, v})
	case f.equal(old, v):
		f.cancel(k)
	default:
		f.put(Change[K, V]{dnssd.Updated, k, v})
	}
}

// Delete states that k does not exist.
func (f *Feed[K, V]) Delete(k K) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if old, seen := f.seen[k]; seen {
		f.put(Change[K, V]{dnssd.Removed, k, old})
	} else {
		f.cancel(k)
	}
}

// Report passes on an error that does not end the feed.
func (f *Feed[K, V]) Report(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.report(err)
}

// Close ends the feed. The reader gets what is waiting, then err if it is not
// nil. Later writes are ignored.
func (f *Feed[K, V]) Close(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil {
		f.report(err)
	}
	f.closed = true
	f.signal()
}

// All yields changes, and errors when no change waits, until ctx is done or the
// feed is closed and drained.
func (f *Feed[K, V]) All(ctx context.Context) iter.Seq2[Change[K, V], error] {
	return func(yield func(Change[K, V], error) bool) {
		for ctx.Err() == nil {
			c, closed, err := f.next()
			switch {
			case c.Kind != 0 || err != nil:
				if !yield(c, err) {
					return
				}
			case closed:
				return
			default:
				select {
				case <-f.wake:
				case <-ctx.Done():
				}
			}
		}
	}
}

func (f *Feed[K, V]) next() (c Change[K, V], closed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if e := f.queue.Front(); e != nil {
		c = *f.queue.Remove(e).(*Change[K, V])
		delete(f.queued, c.Key)
		if c.Kind == dnssd.Removed {
			delete(f.seen, c.Key)
		} else {
			f.seen[c.Key] = c.Value
		}
	} else if len(f.errs) > 0 {
		err, f.errs = f.errs[0], f.errs[1:]
	}
	return c, f.closed, err
}

// put queues c, in the place of an earlier change to its key if there is one.
func (f *Feed[K, V]) put(c Change[K, V]) {
	if f.closed {
		return
	}
	if e := f.queued[c.Key]; e != nil {
		e.Value = &c
		return
	}
	f.queued[c.Key] = f.queue.PushBack(&c)
	f.signal()
}

func (f *Feed[K, V]) cancel(k K) {
	if e := f.queued[k]; e != nil && !f.closed {
		f.queue.Remove(e)
		delete(f.queued, k)
	}
}

func (f *Feed[K, V]) report(err error) {
	if f.closed {
		return
	}
	if len(f.errs) == maxErrors {
		f.errs = f.errs[1:]
	}
	f.errs = append(f.errs, err)
	f.signal()
}

func (f *Feed[K, V]) signal() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}
