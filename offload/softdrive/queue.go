package softdrive

import (
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

// A queue is the drive's side of an I/O queue pair.
type queue struct {
	drive          *Drive
	id             uint16
	depth          int
	sq, cq         []byte
	sqBell, cqBell ring.Word
	bus            bus
	interrupt      chan struct{}
	workers        sync.WaitGroup

	mu     sync.Mutex
	wake   sync.Cond
	head   int // of the SQ
	tail   int // of the CQ
	phase  bool
	active int // commands begun, each with a CQ entry set aside
	gone   bool
	caller runner // for notify
}

func newQueue(d *Drive, id uint16, depth int) (*queue, offload.BackendConfig, error) {
	pages := func(n int) int { return (n + d.pageSize - 1) &^ (d.pageSize - 1) }
	sqSize, cqSize := depth*nvme.SQESize, depth*nvme.CQESize
	bells := pages(sqSize) + pages(cqSize)
	mem, err := offload.Alloc(bells + 2*ring.DoorbellSize)
	if err != nil {
		return nil, offload.BackendConfig{}, err
	}
	cfg := offload.BackendConfig{
		SQ:         mem.Span(0, sqSize),
		CQ:         mem.Span(pages(sqSize), cqSize),
		SQDoorbell: mem.Span(bells, ring.DoorbellSize),
		CQDoorbell: mem.Span(bells+ring.DoorbellSize, ring.DoorbellSize),
	}
	q := &queue{
		drive:     d,
		id:        id,
		depth:     depth,
		sq:        cfg.SQ.Bytes(),
		cq:        cfg.CQ.Bytes(),
		sqBell:    ring.WordAt(cfg.SQDoorbell.Bytes()),
		cqBell:    ring.WordAt(cfg.CQDoorbell.Bytes()),
		interrupt: make(chan struct{}, 1),
		phase:     true,
	}
	q.wake.L = &q.mu
	q.caller = runner{drive: d, bus: &q.bus, prompt: make(map[uint32]promptAccess)}
	for id, ns := range d.namespaces {
		q.caller.prompt[id] = promptAccessTo(ns.Medium)
	}
	cfg.MapDMA, cfg.Notify, cfg.Interrupt = q.bus.add, q.notify, q.interrupt
	cfg.Stop = sync.OnceValue(func() error {
		q.disconnect()
		q.workers.Wait()
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.queues, q)
		return mem.Close()
	})
	for range d.workers {
		q.workers.Go(q.work)
	}
	return q, cfg, nil
}

func (q *queue) disconnect() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.gone {
		q.gone = true
		close(q.interrupt)
		q.wake.Broadcast()
	}
}

// notify looks at the doorbells. It completes the commands that need no wait,
// which saves two goroutine switches, and wakes a worker for the rest.
func (q *queue) notify() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.gone && q.canBegin() {
		sqe := nvme.SQE(q.sq[q.head*nvme.SQESize:])
		if !q.caller.promptly(&sqe) {
			q.wake.Signal()
			return
		}
		q.head = (q.head + 1) % q.depth
		q.complete(sqe.CID(), nvme.StatusSuccess)
	}
}

func (q *queue) resume() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.wake.Signal()
}

func (q *queue) canBegin() bool {
	sqTail, cqHead := q.sqBell.Load(), q.cqBell.Load()
	if max(sqTail, cqHead) >= uint32(q.depth) || int(sqTail) == q.head || q.drive.stalled.Load() {
		return false
	}
	unread := (q.tail - int(cqHead) + q.depth) % q.depth
	return unread+q.active < q.depth-1
}

func (q *queue) work() {
	run := runner{drive: q.drive, bus: &q.bus}
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.gone {
		if !q.canBegin() {
			q.wake.Wait()
			continue
		}
		sqe := nvme.SQE(q.sq[q.head*nvme.SQESize:])
		q.head = (q.head + 1) % q.depth
		q.active++
		if q.canBegin() {
			q.wake.Signal()
		}

		q.mu.Unlock()
		status := run.patiently(&sqe)
		q.mu.Lock()

		q.active--
		if !q.gone {
			q.complete(sqe.CID(), status)
			select {
			case q.interrupt <- struct{}{}:
			default:
			}
		}
	}
}

func (q *queue) complete(cid uint16, status nvme.Status) {
	entry, cqe := q.cq[q.tail*nvme.CQESize:], nvme.NewCQE(cid, q.id, uint16(q.head), status, 0)
	copy(entry, cqe[:nvme.CQESize-4]) // the last word, with the phase, publishes the rest
	ring.Result{CID: cid, Status: uint16(status), Phase: q.phase}.Store(entry)
	if q.tail++; q.tail == q.depth {
		q.tail, q.phase = 0, !q.phase
	}
}
