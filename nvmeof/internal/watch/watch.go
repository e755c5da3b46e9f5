// Package watch has a map whose changes any number of readers can follow.
package watch

import (
	"context"
	"iter"
	"maps"
	"net"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/feed"
)

// A Map is safe for concurrent use, and its writers never wait for a reader.
// Values are shared with the readers, so nobody may modify them.
type Map[K comparable, V any] struct {
	equal func(a, b V) bool

	mu     sync.Mutex
	values map[K]V
	feeds  map[*feed.Feed[K, V]]struct{}
	closed bool
}

// NewMap returns a map that reports no update between values that are equal.
func NewMap[K comparable, V any](equal func(a, b V) bool) *Map[K, V] {
	return &Map[K, V]{equal: equal, values: make(map[K]V), feeds: make(map[*feed.Feed[K, V]]struct{})}
}

// Set gives k the value v, and reports whether that is a change that readers see.
func (m *Map[K, V]) Set(k K, v V) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.set(k, v)
}

func (m *Map[K, V]) set(k K, v V) bool {
	old, ok := m.values[k]
	if m.values[k] = v; ok && m.equal(old, v) {
		return false
	}
	for f := range m.feeds {
		f.Set(k, v)
	}
	return true
}

// Delete removes k, if it is there.
func (m *Map[K, V]) Delete(k K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.delete(k)
}

func (m *Map[K, V]) delete(k K) {
	delete(m.values, k)
	for f := range m.feeds {
		f.Delete(k)
	}
}

// Replace makes values the content of m, and returns the keys that readers see as
// added or updated.
func (m *Map[K, V]) Replace(values map[K]V) (changed []K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for k := range m.values {
		if _, stays := values[k]; !stays {
			m.delete(k)
		}
	}
	for k, v := range values {
		if m.set(k, v) {
			changed = append(changed, k)
		}
	}
	return changed
}

// Snapshot returns a copy of the map.
func (m *Map[K, V]) Snapshot() map[K]V {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.values)
}

// Report passes err to those who are reading now.
func (m *Map[K, V]) Report(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for f := range m.feeds {
		f.Report(err)
	}
}

// Close ends every Watch with [net.ErrClosed].
func (m *Map[K, V]) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	for f := range m.feeds {
		f.Close(net.ErrClosed)
	}
}

// Watch yields what is in m, as added, and then each change, until ctx is done.
// The function event makes the reader's own copy of a change.
func Watch[K comparable, V, E any](ctx context.Context, m *Map[K, V], event func(feed.Change[K, V]) E) iter.Seq2[E, error] {
	return func(yield func(E, error) bool) {
		f := m.subscribe()
		defer m.unsubscribe(f)
		for c, err := range f.All(ctx) {
			var e E
			if err == nil {
				e = event(c)
			}
			if !yield(e, err) {
				return
			}
		}
	}
}

func (m *Map[K, V]) subscribe() *feed.Feed[K, V] {
	f := feed.New[K](m.equal)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		f.Close(net.ErrClosed)
	}
	for k, v := range m.values {
		f.Set(k, v)
	}
	m.feeds[f] = struct{}{}
	return f
}

func (m *Map[K, V]) unsubscribe(f *feed.Feed[K, V]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.feeds, f)
}
