package host

import (
	"context"
	"fmt"
	"net"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const (
	maxLogSize    = nvme.DefaultMaxLog // all that a default CDC holds
	freeReadBytes = 256 << 10          // of each log, so that a small read is never ended
	maxReadBytes  = 2 * maxLogSize
)

var errReadBudget = fmt.Errorf("%w: too many large logs are being read at once", nvmetcp.ErrNoResources)

// A readBudget is the memory budget for the logs that are being read. It counts the bytes that
// have arrived and makes no read wait, so a slow controller cannot delay another.
type readBudget struct {
	mu    sync.Mutex
	reads map[*source]*logRead
	total int
}

type logRead struct {
	received int // up to maxLogSize, since a read that starts over frees what it had
	cancel   context.CancelCauseFunc
}

func (r *logRead) charge() int { return max(0, r.received-freeReadBytes) }

// start counts what s receives until stop is called. The context ends with errReadBudget if the
// read is ended to stay within the budget.
func (b *readBudget) start(ctx context.Context, s *source) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reads[s] = &logRead{cancel: cancel}
	return ctx, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.end(s, nil)
	}
}

// add counts n bytes for s if it is reading, and ends the reads of the lowest
// rank until the rest fit.
func (b *readBudget) add(s *source, n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.reads[s]
	if r == nil {
		return
	}
	before := r.charge()
	r.received = min(r.received+n, maxLogSize)
	for b.total += r.charge() - before; b.total > maxReadBytes; {
		var last *source
		for s, r := range b.reads {
			if r.charge() > 0 && (last == nil || s.rank.Load() > last.rank.Load()) {
				last = s
			}
		}
		b.end(last, errReadBudget)
	}
}

func (b *readBudget) end(s *source, cause error) {
	if r := b.reads[s]; r != nil {
		r.cancel(cause)
		b.total -= r.charge()
		delete(b.reads, s)
	}
}

// A countedConn counts what a source receives against the budget for log reads.
type countedConn struct {
	net.Conn
	source *source
}

func (c countedConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.source.view.readBudget.add(c.source, n)
	return n, err
}
