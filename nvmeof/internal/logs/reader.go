package logs

import (
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// maxPending bounds the changes that wait for one reader's filter. Past it the
// reader is told without asking.
const maxPending = 256

// A Conn is a reader's connection. Its methods are called under the log's lock.
type Conn interface {
	// Outdated says that [Reader.Outdated] has become true.
	Outdated()

	// Go calls f, which calls the log's filter, in another goroutine. If the peer does
	// not want events, it reports false instead.
	Go(f func()) bool
}

// A Reader is one connection's use of a log. Open, Finish, Rest and Close must be
// called one at a time.
type Reader[E Entry[E], P any] struct {
	log      *Log[E, P]
	conn     Conn
	peer     P
	showNCC  atomic.Bool
	outdated atomic.Bool

	// Guarded by Log.mu.
	reads    int    // counts those begun
	digest   uint64 // of the view that was last begun
	pending  []*change[E, P]
	checking bool

	view     *View[E]
	snapshot *snapshot[E, P] // of the view; nil between reads
	last     time.Time       // of the last command
	stage    stage
}

// A stage is how far a read in several commands has got. Hosts read the header, then
// the log, and then the header again to see that it has not changed (§5.1.12.3.1).
type stage uint8

const (
	atHeader  stage = iota // only the header has been read
	inBody                 // and some entries
	atEnd                  // the next read of the header ends this read
	unchecked              // the next read of the header begins another
)

// NewReader returns a reader that is told of the changes from now on.
func (l *Log[E, P]) NewReader(conn Conn, peer P) *Reader[E, P] {
	r := &Reader[E, P]{log: l, conn: conn, peer: peer}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.upToDate[r] = true
	return r
}

// ShowNCC lets the reader see NCC, and be told when only that changes.
func (r *Reader[E, P]) ShowNCC() { r.showNCC.Store(true) }

// Outdated reports whether the reader's view has changed since it last began to read.
func (r *Reader[E, P]) Outdated() bool { return r.outdated.Load() }

// Reset forgets the changes so far.
func (r *Reader[E, P]) Reset() {
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	r.catchUp()
}

// catchUp needs the log's lock, as do outdate and check.
func (r *Reader[E, P]) catchUp() {
	r.reads, r.pending, r.log.upToDate[r] = r.reads+1, nil, true
	r.outdated.Store(false)
}

func (r *Reader[E, P]) outdate() {
	delete(r.log.upToDate, r)
	r.pending = nil
	r.outdated.Store(true)
	r.conn.Outdated()
}

// check has the filter asked whether c concerns the reader. It reports whether the
// reader is to be told without that.
func (r *Reader[E, P]) check(c *change[E, P]) bool {
	r.pending = append(r.pending, c)
	r.checking = r.checking || r.conn.Go(r.checkPending)
	return !r.checking || len(r.pending) > maxPending
}

func (r *Reader[E, P]) checkPending() {
	for r.checkNext() {
	}
}

func (r *Reader[E, P]) checkNext() bool {
	l := r.log
	l.mu.Lock()
	if r.checking = len(r.pending) > 0; !r.checking {
		r.pending = nil
		l.mu.Unlock()
		return false
	}
	c, reads, seen := r.pending[0], r.reads, r.digest
	r.pending = r.pending[1:]
	l.mu.Unlock()

	var test Test[E]
	if c.filter != nil {
		test = c.filter(r.peer, 0)
	}
	if showNCC := r.showNCC.Load(); c.alters(test, showNCC) || c.whole && digest(c.all, test, showNCC) != seen {
		l.mu.Lock()
		defer l.mu.Unlock()
		if r.reads == reads && l.upToDate[r] {
			r.outdate()
		}
	}
	return true
}

// A Query is what decides a view, besides the log.
type Query[E Entry[E]] struct {
	Test     Test[E]  // applies as well as the log's filter
	First    *Item[E] // comes before the log's items, if it is not nil
	Extended bool
	Flags    uint8 // of the header
	AllFlag  uint8 // the one of those to clear if the log's filter applies
}

// Open returns the view from which to answer cmd, and whether cmd begins a read. The
// commands of one read get one generation, unless they are further apart than idle
// or the log has passed [MaxKept]. Query is called for each new view, after its
// generation has been fixed.
func (r *Reader[E, P]) Open(cmd nvme.GetLog, idle time.Duration, query func() Query[E]) (page Page[E], begins bool) {
	r.Rest(idle)
	var items *[]*Item[E]
	if r.snapshot != nil && r.view.lsp == cmd.LSP {
		items = r.snapshot.items.Load()
	}
	header := cmd.Offset+cmd.Len <= nvme.LogHeaderSize
	switch {
	case items != nil && cmd.Offset == 0 && header && r.stage == atEnd:
		r.stage = unchecked
	case items != nil && (cmd.Offset > 0 || !header && r.stage == atHeader):
	default:
		begins = cmd.Offset == 0
		items = new(r.start(cmd.LSP, begins, query))
		if r.stage = atHeader; !begins || cmd.Len >= uint64(r.view.Header.Length) {
			r.stage = unchecked
		}
	}
	if !header && r.stage < atEnd {
		if r.stage = inBody; cmd.Offset+cmd.Len >= uint64(r.view.Header.Length) {
			r.stage = atEnd
		}
	}
	r.last = time.Now()
	return Page[E]{r.view, *items}, begins
}

// start takes a view of the current generation, and returns that one's items.
func (r *Reader[E, P]) start(lsp uint8, begins bool, query func() Query[E]) []*Item[E] {
	r.release()
	l := r.log
	l.mu.Lock()
	s, items := l.acquire()
	if r.snapshot = s; begins {
		r.catchUp()
	}
	l.mu.Unlock()

	var test Test[E]
	if s.filter != nil {
		test = s.filter(r.peer, lsp)
	}
	v, sum := newView(items, test, query(), r.showNCC.Load())
	r.view, v.lsp, v.Header.Generation = v, lsp, s.generation
	if begins {
		l.mu.Lock()
		r.digest = sum
		l.mu.Unlock()
	}
	return items
}

// Filtered reports whether the log's filter has a test for the reader.
func (r *Reader[E, P]) Filtered(lsp uint8) bool {
	r.log.mu.Lock()
	filter := r.log.filter
	r.log.mu.Unlock()
	return filter != nil && filter(r.peer, lsp) != nil
}

// Finish ends a read that has reached the end of the log, for a host that does not
// check the header afterwards.
func (r *Reader[E, P]) Finish() {
	if r.stage == atEnd {
		r.stage = unchecked
	}
}

// Rest ends a read whose last command is older than idle.
func (r *Reader[E, P]) Rest(idle time.Duration) {
	if time.Since(r.last) > idle {
		r.release()
	}
}

func (r *Reader[E, P]) release() {
	if r.snapshot != nil {
		r.log.mu.Lock()
		defer r.log.mu.Unlock()
		r.log.release(r.snapshot)
		r.snapshot, r.view = nil, nil
	}
}

// Close ends the use of the log.
func (r *Reader[E, P]) Close() {
	r.release()
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	delete(r.log.upToDate, r)
	r.pending = nil
}
