package host

import (
	"context"
	"iter"
	"maps"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

// A board shows readers a value for each path, and the faults that stand. Faults
// are state like the values, so that a reader who comes late still learns why
// nothing is happening.
type board[V any] struct {
	*watch.Map[subject, notice[V]]
}

// A subject is a path's value or, if it is a fault, what the fault is about.
type subject struct {
	fault  bool
	path   PathID
	source sourceID
}

type notice[V any] struct {
	value V
	fault error
}

func newBoard[V any](equal func(a, b V) bool) board[V] {
	return board[V]{watch.NewMap[subject](func(a, b notice[V]) bool {
		if a.fault != nil {
			return a.fault.Error() == b.fault.Error()
		}
		return equal(a.value, b.value)
	})}
}

func (b board[V]) set(id PathID, v V) { b.Set(subject{path: id}, notice[V]{value: v}) }
func (b board[V]) delete(id PathID)   { b.Delete(subject{path: id}) }

// raise posts a fault, and reports whether it is news.
func (b board[V]) raise(about subject, err error) bool {
	about.fault = true
	return b.Set(about, notice[V]{fault: err})
}

func (b board[V]) clear(about subject) {
	about.fault = true
	b.Delete(about)
}

// values returns the values, sorted by path.
func (b board[V]) values() (all []V) {
	notices := b.Snapshot()
	for _, s := range slices.SortedFunc(maps.Keys(notices), func(a, b subject) int { return a.path.compare(b.path) }) {
		if !s.fault {
			all = append(all, notices[s].value)
		}
	}
	return all
}

// events yields an event for each change to a value, and each fault as an error.
func events[V, E any](ctx context.Context, b board[V], event func(dnssd.EventKind, V) E) iter.Seq2[E, error] {
	type change = feed.Change[subject, notice[V]]
	return func(yield func(E, error) bool) {
		for c, err := range watch.Watch(ctx, b.Map, func(c change) change { return c }) {
			var e E
			switch {
			case err != nil:
			case !c.Key.fault:
				e = event(c.Kind, c.Value.value)
			case c.Kind == dnssd.Removed:
				continue
			default:
				err = c.Value.fault
			}
			if !yield(e, err) {
				return
			}
		}
	}
}
