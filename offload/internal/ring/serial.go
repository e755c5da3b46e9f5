package ring

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// ErrGone is the error of a command whose queue's Interrupt was closed.
var ErrGone = fmt.Errorf("the drive is gone: %w", syscall.EIO)

// A Serial is the host's end of a queue pair that runs one command at a time:
// enough for an admin queue, and for the rare I/O commands that a target handles
// itself. Its rings have equal depths and start out empty, with the completion
// ring zeroed. It is not safe for concurrent use.
type Serial struct {
	SQ, CQ                 []byte
	SQDoorbell, CQDoorbell []byte
	Tail, Head             int
	Notify                 func()          // if not nil, called after each doorbell
	Interrupt              <-chan struct{} // if not nil, signals completions

	cid     uint16
	wrapped bool // an odd number of times, so new completions have phase 0
	err     error
}

// Do runs a command and returns its completion, whatever the status. After an
// error the drive may still be working on it: the queue is useless from then
// on, and the command's memory must be left alone until the queue is deleted.
func (q *Serial) Do(ctx context.Context, sqe nvme.SQE) (nvme.CQE, error) {
	if q.err != nil {
		return nvme.CQE{}, q.err
	}
	depth := len(q.SQ) / nvme.SQESize
	q.cid = q.cid%0x7fff + 1
	sqe.SetCID(q.cid)
	sqe.SetFlags(0) // PRPs
	copy(q.SQ[q.Tail*nvme.SQESize:], sqe[:])
	q.Tail = (q.Tail + 1) % depth
	q.ring(q.SQDoorbell, q.Tail)

	entry := q.CQ[q.Head*nvme.CQESize:][:nvme.CQESize]
	if q.err = q.await(ctx, entry); q.err != nil {
		return nvme.CQE{}, q.err
	}
	cqe := nvme.CQE(entry)
	if q.Head++; q.Head == depth {
		q.Head, q.wrapped = 0, !q.wrapped
	}
	q.ring(q.CQDoorbell, q.Head)
	if cqe.CID() != q.cid {
		q.err = fmt.Errorf("the drive completed command %d, but was given %d: %w", cqe.CID(), q.cid, syscall.EIO)
	}
	return cqe, q.err
}

// await waits for the drive to fill entry. It polls too, because an interrupt
// is optional.
func (q *Serial) await(ctx context.Context, entry []byte) error {
	pause := wait.Backoff{First: 50 * time.Microsecond, Limit: 50 * time.Millisecond}
	for polls := 1; !q.filled(entry); polls++ {
		select {
		case _, open := <-q.Interrupt:
			if !open {
				return ErrGone
			}
		case <-time.After(pause.After(polls)):
		case <-ctx.Done():
			if q.filled(entry) {
				return nil
			}
			return context.Cause(ctx)
		}
	}
	return nil
}

func (q *Serial) filled(entry []byte) bool { return LoadResult(entry).Phase != q.wrapped }

func (q *Serial) ring(doorbell []byte, index int) {
	WordAt(doorbell).Store(uint32(index))
	if q.Notify != nil {
		q.Notify()
	}
}
