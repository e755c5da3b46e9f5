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

// A watchState holds the current state for watchers: a value for each path, and the errors that
// still apply. Errors are kept as state, like the values, so that a reader who starts late
// still learns why nothing is happening.
type watchState[V any] struct {
	*watch.Map[subject, notice[V]]
}

// A subject is what a notice is about.
type subject struct {
	topic   topic
	path    PathID
	source  *source
	browser int
}

// A topic is a kind of subject. All but the first are faults.
type topic uint8

const (
	pathValue   topic = iota
	pathFault         // of a path's connection
	outage            // of a source
	pathLimit         // of a source
	sourceLimit       // of the view
	browseEnded       // of a browser
)

type notice[V any] struct {
	value V
	fault error
}

func newWatchState[V any](equal func(a, b V) bool) watchState[V] {
	return watchState[V]{watch.NewMap[subject](func(a, b notice[V]) bool {
		if a.fault != nil {
			return a.fault.Error() == b.fault.Error()
		}
		return equal(a.value, b.value)
	})}
}

func (w watchState[V]) set(id PathID, v V) { w.Set(subject{path: id}, notice[V]{value: v}) }
func (w watchState[V]) delete(id PathID)   { w.Delete(subject{path: id}) }

// raise records an error, and reports whether it is new.
func (w watchState[V]) raise(about subject, err error) bool {
	return w.Set(about, notice[V]{fault: err})
}

func (w watchState[V]) clear(about subject) { w.Delete(about) }

// values returns the values, sorted by path.
func (w watchState[V]) values() (all []V) {
	notices := w.Snapshot()
	for _, s := range slices.SortedFunc(maps.Keys(notices), func(a, b subject) int { return a.path.compare(b.path) }) {
		if s.topic == pathValue {
			all = append(all, notices[s].value)
		}
	}
	return all
}

// events yields an event for each change to a value, and each fault as an error.
func events[V, E any](ctx context.Context, w watchState[V], event func(dnssd.EventKind, V) E) iter.Seq2[E, error] {
	type change = feed.Change[subject, notice[V]]
	return func(yield func(E, error) bool) {
		for c, err := range watch.Watch(ctx, w.Map, func(c change) change { return c }) {
			var e E
			switch {
			case err != nil:
			case c.Key.topic == pathValue:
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
