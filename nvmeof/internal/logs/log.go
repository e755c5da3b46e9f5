// Package logs holds the discovery logs of a server. A change costs as much as it
// changes, a reader finishes the generation that it began, and only the readers
// whose view has changed are told.
//
// The type parameter P is the server's description of a peer.
package logs

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// MaxKept bounds the bytes that one log holds for readers of earlier generations.
// Past it the oldest generation goes, and its readers start over.
const MaxKept = 64 << 20

// A Test reports whether a reader sees an item. Nil passes all.
type Test[E Entry[E]] func(*Item[E]) bool

// A Filter returns the test for a peer that reads with a log specific parameter.
type Filter[E Entry[E], P any] func(peer P, lsp uint8) Test[E]

// A Log is one discovery log. It is safe for concurrent use, and calls no filter
// under its lock.
type Log[E Entry[E], P any] struct {
	mu         sync.Mutex
	generation uint64
	filter     Filter[E, P]

	// The items are those of sorted and added that are not in removed.
	sorted, added []*Item[E]
	removed       map[*Item[E]]bool

	current  *snapshot[E, P]   // nil until a reader needs it
	kept     []*snapshot[E, P] // the earlier ones that have readers, oldest first
	keptSize int               // of their lists
	dropped  int64             // the memory of all items that have ever left

	upToDate map[*Reader[E, P]]bool // the readers that a change may concern
}

// A snapshot is one generation of a log.
type snapshot[E Entry[E], P any] struct {
	generation uint64
	filter     Filter[E, P]
	items      atomic.Pointer[[]*Item[E]] // nil once it is no longer kept

	// Guarded by Log.mu.
	readers int
	size    int   // of the list
	dropped int64 // that of the log when the snapshot was taken
}

// New returns an empty log.
func New[E Entry[E], P any]() *Log[E, P] {
	// Starting from the clock keeps a restarted server from repeating a generation
	// that a host remembers. The random part tells apart two that start together.
	return &Log[E, P]{
		generation: uint64(time.Now().UnixMicro())<<12 + rand.Uint64N(1<<12),
		removed:    make(map[*Item[E]]bool), upToDate: make(map[*Reader[E, P]]bool),
	}
}

// StartAt sets the generation of a log that nobody has read yet.
func (l *Log[E, P]) StartAt(generation uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.generation = generation
}

// Generation returns the current generation.
func (l *Log[E, P]) Generation() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.generation
}

// Replace makes a copy of entries the log, each with its index as its rank, and tells
// every reader. It does nothing if an entry is not valid, or if they are the log
// already and there is no filter that may have changed.
func (l *Log[E, P]) Replace(entries []E, filter Filter[E, P]) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	old, items := l.list(), make([]*Item[E], len(entries))
	for i, e := range entries {
		if i < len(old) && e.Equal(old[i].Entry) {
			items[i] = old[i]
			continue
		}
		if err := e.Validate(); err != nil {
			return err
		}
		items[i] = NewItem(e.Clone())
		items[i].Place.Rank = uint64(i)
	}
	if filter == nil && l.filter == nil && slices.Equal(old, items) {
		return nil
	}
	for i, it := range old {
		if i >= len(items) || items[i] != it {
			l.dropped += int64(it.memory())
		}
	}
	l.sorted, l.filter = items, filter
	l.advance(func(*Reader[E, P]) bool { return true })
	return nil
}

// Refresh starts a generation with the same items, and tells every reader.
func (l *Log[E, P]) Refresh() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.advance(func(*Reader[E, P]) bool { return true })
}

// Edit takes items out of the log and puts others in, in one step. It tells the
// readers whose view that changes.
func (l *Log[E, P]) Edit(remove, add []*Item[E]) {
	if len(remove)+len(add) == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, it := range remove {
		l.removed[it] = true
		l.dropped += int64(it.memory())
	}
	if l.added = append(l.added, add...); len(l.removed) > len(l.sorted) {
		l.list() // so that a log which nobody reads does not grow for ever
	}
	c := &change[E, P]{filter: l.filter, removed: remove, added: add}
	simple, aware := c.alters(nil, false), c.alters(nil, true)
	switch {
	case l.filter != nil:
		l.advance(func(r *Reader[E, P]) bool { return r.check(c) })
	case simple || aware:
		l.advance(func(r *Reader[E, P]) bool { return simple || r.showNCC.Load() })
	}
}

// Refilter replaces the filter, or notes that its answers have changed. Of the readers for
// which concerns is true, it tells those whose view has changed. Concerns is called under
// the log's lock, and nil stands for all.
func (l *Log[E, P]) Refilter(filter Filter[E, P], concerns func(P) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.filter = filter
	c := &change[E, P]{filter: filter, all: l.list(), whole: true}
	l.advance(func(r *Reader[E, P]) bool { return (concerns == nil || concerns(r.peer)) && r.check(c) })
}

// advance starts a generation, and tells the readers that are then outdated. The
// caller holds l.mu, as for the methods below.
func (l *Log[E, P]) advance(outdated func(*Reader[E, P]) bool) {
	l.generation++
	if s := l.current; s != nil && s.readers > 0 {
		l.kept, l.keptSize = append(l.kept, s), l.keptSize+s.size
	}
	l.current = nil
	// Only the items that have left the log since the oldest snapshot was taken are kept
	// for snapshots alone.
	for len(l.kept) > 0 && int64(l.keptSize)+l.dropped-l.kept[0].dropped > MaxKept {
		l.discard(l.kept[0])
	}
	for r := range l.upToDate {
		if outdated(r) {
			r.outdate()
		}
	}
}

// list returns the items in order. Nobody may modify the result.
func (l *Log[E, P]) list() []*Item[E] {
	if len(l.added)+len(l.removed) == 0 {
		return l.sorted
	}
	slices.SortFunc(l.added, (*Item[E]).compare)
	items, rest := make([]*Item[E], 0, len(l.sorted)+len(l.added)), l.sorted
	for _, it := range l.added {
		i, _ := slices.BinarySearchFunc(rest, it, (*Item[E]).compare)
		items, rest = append(append(items, rest[:i]...), it), rest[i:]
	}
	l.sorted = slices.DeleteFunc(append(items, rest...), func(it *Item[E]) bool { return l.removed[it] })
	l.added, l.removed = nil, make(map[*Item[E]]bool)
	return l.sorted
}

// acquire returns the current generation, which is kept until it is released.
func (l *Log[E, P]) acquire() (*snapshot[E, P], []*Item[E]) {
	if l.current == nil {
		items := l.list()
		l.current = &snapshot[E, P]{generation: l.generation, filter: l.filter, size: 8 * cap(items), dropped: l.dropped}
		l.current.items.Store(&items)
	}
	l.current.readers++
	return l.current, *l.current.items.Load()
}

func (l *Log[E, P]) release(s *snapshot[E, P]) {
	if s.readers--; s.readers == 0 && s != l.current {
		l.discard(s)
	}
}

func (l *Log[E, P]) discard(s *snapshot[E, P]) {
	if i := slices.Index(l.kept, s); i >= 0 {
		l.kept, l.keptSize = slices.Delete(l.kept, i, i+1), l.keptSize-s.size
		s.items.Store(nil)
	}
}

// A change is what a filtered reader has to examine to know whether its view has changed.
type change[E Entry[E], P any] struct {
	filter         Filter[E, P]
	removed, added []*Item[E]

	whole bool // the filter's answers may differ for all, which is the log
	all   []*Item[E]
}

// alters reports whether the items that were removed and added differ to a reader.
func (c *change[E, P]) alters(test Test[E], showNCC bool) bool {
	return digest(c.removed, test, showNCC) != digest(c.added, test, showNCC)
}

func digest[E Entry[E]](items []*Item[E], test Test[E], showNCC bool) (sum uint64) {
	for _, it := range items {
		if test == nil || test(it) {
			sum += it.weight(showNCC)
		}
	}
	return sum
}
