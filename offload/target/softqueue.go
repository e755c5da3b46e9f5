package target

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

// A softQueue is the server's own queue pair on a drive.
type softQueue struct {
	// busy is held for the length of a host's command. It serves waiters in order,
	// so a retry cannot overtake its original.
	busy wait.Mutex
	ring ring.Serial
	stop func() error

	memory *offload.Memory // a page for the PRP list, then the buffer
	buffer []byte
	bus    uint64 // of memory
	page   int
}

// softBufferSize returns a size whose PRP list fits in a page.
func softBufferSize(srq offload.SRQConfig) int { return max(srq.PageSize, min(128<<10, srq.MaxIOSize)) }

func newSoftQueue(d Drive, srq offload.SRQConfig) (*softQueue, error) {
	cfg, err := d.CreateQueue(2)
	if err != nil {
		return nil, err
	}
	if cfg.Stop == nil {
		return nil, fmt.Errorf("the drive's queue has no Stop: %w", syscall.EINVAL)
	}
	if cfg.MapDMA == nil {
		return nil, errors.Join(fmt.Errorf("the drive's queue has no MapDMA: %w", syscall.EINVAL), cfg.Stop())
	}
	page := srq.PageSize
	size := softBufferSize(srq)
	memory, err := offload.Alloc(page + size)
	if err != nil {
		return nil, errors.Join(err, cfg.Stop())
	}
	q := &softQueue{
		ring: ring.Serial{
			SQ: cfg.SQ.Bytes(), CQ: cfg.CQ.Bytes(),
			SQDoorbell: cfg.SQDoorbell.Bytes(), CQDoorbell: cfg.CQDoorbell.Bytes(),
			Tail: cfg.SQTail, Head: cfg.CQHead,
			Notify: cfg.Notify, Interrupt: cfg.Interrupt,
		},
		stop:   untilDone(cfg.Stop),
		memory: memory,
		buffer: memory.Bytes()[page:],
		page:   page,
	}
	if q.bus, err = cfg.MapDMA(memory.Span(0, page+size)); err != nil {
		return nil, errors.Join(err, q.close())
	}
	return q, nil
}

// do runs a command whose data is the first n bytes of the buffer. The caller
// holds q.busy.
func (q *softQueue) do(ctx context.Context, sqe nvme.SQE, n int) (nvme.Status, error) {
	if data := q.bus + uint64(q.page); n > 0 {
		sqe.SetPRPs(data, ring.BuildPRPs(data, n, q.page, q.memory.Bytes()[:q.page], q.bus))
	}
	cqe, err := q.ring.Do(ctx, sqe)
	return cqe.Status(), err
}

// close fences the queue pair, and then frees the buffer. It may be tried again.
func (q *softQueue) close() error {
	_ = q.busy.Lock(context.Background()) // it cannot fail
	defer q.busy.Unlock()
	if err := q.stop(); err != nil {
		return err
	}
	return q.memory.Close()
}

// untilDone returns a function that calls f until that has once succeeded.
func untilDone(f func() error) func() error {
	var mu sync.Mutex
	done := false
	return func() (err error) {
		mu.Lock()
		defer mu.Unlock()
		if !done {
			err = f()
			done = err == nil
		}
		return err
	}
}
