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
	maxLogSize = nvme.DefaultMaxLog // all that a default CDC holds
	freeIntake = 256 << 10          // of each log, so that a small read is never ended
	maxIntake  = 2 * maxLogSize
)

var errIntake = fmt.Errorf("%w: too many large logs are being read at once", nvmetcp.ErrNoResources)

// An intake is the memory budget for the logs that are being read. It counts the bytes that
// have arrived and makes no read wait, so a slow controller cannot delay another.
type intake struct {
	mu    sync.Mutex
	reads map[*source]*logRead
	total int
}

type logRead struct {
	received int // up to maxLogSize, since a read that starts over frees what it had
	cancel   context.CancelCauseFunc
}

func (r *logRead) charge() int { return max(0, r.received-freeIntake) }

// start counts what s receives until stop is called. The context ends with errIntake if the
// read is ended to stay within the budget.
func (in *intake) start(ctx context.Context, s *source) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	in.mu.Lock()
	defer in.mu.Unlock()
	in.reads[s] = &logRead{cancel: cancel}
	return ctx, func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.end(s, nil)
	}
}

// add counts n bytes for s if it is reading, and ends the reads of the lowest
// rank until the rest fit.
func (in *intake) add(s *source, n int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	r := in.reads[s]
	if r == nil {
		return
	}
	before := r.charge()
	r.received = min(r.received+n, maxLogSize)
	for in.total += r.charge() - before; in.total > maxIntake; {
		var last *source
		for s, r := range in.reads {
			if r.charge() > 0 && (last == nil || s.rank.Load() > last.rank.Load()) {
				last = s
			}
		}
		in.end(last, errIntake)
	}
}

func (in *intake) end(s *source, cause error) {
	if r := in.reads[s]; r != nil {
		r.cancel(cause)
		in.total -= r.charge()
		delete(in.reads, s)
	}
}

// A countedConn counts what a source receives against the budget for log reads.
type countedConn struct {
	net.Conn
	source *source
}

func (c countedConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.source.view.intake.add(c.source, n)
	return n, err
}
