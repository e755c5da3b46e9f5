package nvmetcp

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// entry is what the entries of both logs have in common.
type entry[E any] interface {
	Validate() error
	Equal(E) bool
	Clone() E
}

// A logStore holds the current generation of one log. Readers take no lock.
type logStore[E entry[E]] struct {
	append  func(b []byte, e *E, extended bool) []byte
	mu      sync.Mutex // orders writers
	current atomic.Pointer[snapshot[E]]
}

// A snapshot is one generation of a log. It never changes.
type snapshot[E any] struct {
	generation      uint64
	entries         []E
	filter          indexFilter      // may be nil
	basic, extended func() *encoding // each computed once, on demand
}

// An indexFilter is a filter whose test knows entries by their place in a snapshot.
type indexFilter func(Peer, LogOptions) func(i int) bool

// An encoding is the wire form of all of a snapshot's entries.
type encoding struct {
	data   []byte
	starts []int // entry i is data[starts[i]:starts[i+1]]
}

func (s *logStore[E]) init(generation uint64, appendEntry func([]byte, *E, bool) []byte) {
	s.append = appendEntry
	s.store(generation, nil, nil)
}

func (s *logStore[E]) load() *snapshot[E] { return s.current.Load() }

// set makes a copy of entries the next generation, unless they are the current
// one and there is no filter that may have changed.
func (s *logStore[E]) set(entries []E, filter indexFilter) (changed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.load()
	if slices.EqualFunc(old.entries, entries, E.Equal) {
		if filter == nil && old.filter == nil {
			return false, nil
		}
		s.current.Store(&snapshot[E]{old.generation + 1, old.entries, filter, old.basic, old.extended})
		return true, nil
	}
	own := make([]E, len(entries))
	for i, e := range entries {
		if i >= len(old.entries) || !e.Equal(old.entries[i]) {
			if err := e.Validate(); err != nil {
				return false, err
			}
		}
		own[i] = e.Clone()
	}
	s.store(old.generation+1, own, filter)
	return true, nil
}

// advance starts a generation with the same entries and encodings.
func (s *logStore[E]) advance() {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := *s.load()
	next.generation++
	s.current.Store(&next)
}

func (s *logStore[E]) store(generation uint64, entries []E, filter indexFilter) {
	encoder := func(extended bool) func() *encoding {
		return sync.OnceValue(func() *encoding {
			const room = nvme.MinExtendedSize + 32 // enough for a short label
			enc := &encoding{make([]byte, 0, len(entries)*room), make([]int, len(entries)+1)}
			for i := range entries {
				enc.data = s.append(enc.data, &entries[i], extended)
				enc.starts[i+1] = len(enc.data)
			}
			return enc
		})
	}
	s.current.Store(&snapshot[E]{generation, entries, filter, encoder(false), encoder(true)})
}

// A view is the part of one generation that one peer sees. It takes a bit for
// each entry and refers to no snapshot, so an idle peer keeps none alive.
type view struct {
	header nvme.LogHeader
	lsp    uint8    // what the peer asked for
	hidden []uint64 // a set of entry numbers; nil if there is none

	// Entry next is the first that may lie at or after offset, counted from
	// the end of the header. It saves a search when reads come in order.
	next, offset int
}

// newView applies visible and listed, which may be nil, to an encoding of snap.
func newView[E any](snap *snapshot[E], enc *encoding, visible func(E) bool, listed func(int) bool) view {
	v := view{header: nvme.LogHeader{
		Generation: snap.generation,
		Records:    uint64(len(snap.entries)),
		Length:     uint32(nvme.LogHeaderSize + len(enc.data)),
	}}
	if visible == nil && listed == nil {
		return v
	}
	for i := range snap.entries {
		if (visible == nil || visible(snap.entries[i])) && (listed == nil || listed(i)) {
			continue
		}
		if v.hidden == nil {
			v.hidden = make([]uint64, (len(snap.entries)+63)/64)
		}
		v.hidden[i/64] |= 1 << (i % 64)
		v.header.Records--
		v.header.Length -= uint32(enc.starts[i+1] - enc.starts[i])
	}
	return v
}

// read returns n bytes of the log from offset, with zeros past its end. They
// are either part of enc or written over *scratch.
func (v *view) read(enc *encoding, offset, n int, scratch *[]byte) []byte {
	body := offset - nvme.LogHeaderSize
	if v.hidden == nil && body >= 0 && body+n <= len(enc.data) {
		return enc.data[body:][:n]
	}
	*scratch = append((*scratch)[:0], make([]byte, n)...)
	rest := *scratch
	if body < 0 {
		var header [nvme.LogHeaderSize]byte
		v.header.Put(header[:])
		rest, body = rest[copy(rest, header[offset:]):], 0
	}
	if v.hidden == nil {
		copy(rest, enc.data[min(body, len(enc.data)):])
		return *scratch
	}
	if body < v.offset {
		v.next, v.offset = 0, 0
	}
	for ; len(rest) > 0 && v.next < len(enc.starts)-1; v.next++ {
		if v.hidden[v.next/64]&(1<<(v.next%64)) != 0 {
			continue
		}
		e := enc.data[enc.starts[v.next]:enc.starts[v.next+1]]
		if skip := body - v.offset; skip < len(e) {
			copied := copy(rest, e[skip:])
			if rest, body = rest[copied:], body+copied; skip+copied < len(e) {
				break // the next read starts within this entry
			}
		}
		v.offset += len(e)
	}
	return *scratch
}
