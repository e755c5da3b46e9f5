package offload

import (
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

// A driveQueue is the software provider's side of a back end. The SRQ's lock
// guards it.
//
// A task waits, is admitted when staging is free, has its data fetched if it is
// a write, is staged, takes a slot at the drive, and is answered.
type driveQueue struct {
	*Backend
	sq, cq         []byte
	sqBell, cqBell ring.Word
	tail, head     int
	phase          bool
	ringCQ         bool     // the CQ doorbell is behind
	fresh          []uint16 // the slots filled since the last startClocks

	stagingAddr uint64  // as the drive sees it
	lists       *Memory // a PRP list for each slot
	listAddr    uint64
	listSize    int

	// A slot's index is its command identifier. There is one slot fewer than
	// ring entries, so neither ring can overflow.
	slots []slot
	idle  []uint16

	waiting   queue
	blocked   queue // behind an abandoned write
	staged    queue
	pages     int  // of staging, held by this back end's tasks
	abandoned int  // writes at the drive whose queue pair has stopped
	fenced    bool // the drive has been stopped

	drained chan struct{} // see awaitUnmapped

	timer  *time.Timer
	timing bool
	busy   chan struct{} // wakes watch to poll
	quit   chan struct{}
	halt   func() // ends watch
}

type slot struct {
	task  *task
	since time.Time // zero until the drive has had its chance to complete at once
}

func newDriveQueue(b *Backend) (_ *driveQueue, err error) {
	srq, cfg := &b.srq.cfg, &b.cfg
	d := &driveQueue{
		Backend:  b,
		sq:       cfg.SQ.Bytes(),
		cq:       cfg.CQ.Bytes(),
		sqBell:   ring.WordAt(cfg.SQDoorbell.Bytes()),
		cqBell:   ring.WordAt(cfg.CQDoorbell.Bytes()),
		tail:     cfg.SQTail,
		head:     cfg.CQHead,
		listSize: ring.ListSize(srq.MaxIOSize, srq.PageSize),
		slots:    make([]slot, srq.QueueDepth-1),
		busy:     make(chan struct{}, 1),
		quit:     make(chan struct{}),
	}
	// In an idle queue, the entry at the head is from the lap before.
	d.phase = !ring.LoadResult(d.cq[d.head*nvme.CQESize:]).Phase
	for i := range slices.Backward(d.slots) {
		d.idle = append(d.idle, uint16(i))
	}

	size := (len(d.slots)*d.listSize + srq.PageSize - 1) &^ (srq.PageSize - 1)
	if d.lists, err = Alloc(size); err != nil {
		return nil, err
	}
	if d.stagingAddr, err = d.mapDMA("staging", srq.Staging.span); err == nil {
		d.listAddr, err = d.mapDMA("the PRP lists", d.lists.Span(0, size))
	}
	if err != nil {
		return nil, errors.Join(err, d.lists.Close())
	}

	d.timer = time.NewTimer(cfg.Timeout)
	d.timer.Stop()
	var watching sync.WaitGroup
	watching.Go(d.watch)
	d.halt = sync.OnceFunc(func() {
		close(d.quit)
		watching.Wait()
		d.timer.Stop()
	})
	return d, nil
}

func (d *driveQueue) mapDMA(name string, s Span) (uint64, error) {
	addr, err := d.cfg.MapDMA(s)
	if err != nil {
		return 0, errorf(err, "map %s for the drive", name)
	}
	if page := d.srq.cfg.PageSize; addr%uint64(page) != 0 {
		return 0, errorf(syscall.EINVAL, "MapDMA put %s at %#x, not a multiple of %d", name, addr, page)
	}
	return addr, nil
}

// outstanding reports whether the drive has commands.
func (d *driveQueue) outstanding() bool { return len(d.idle) < len(d.slots) }

// admit gives waiting tasks their staging, and staged tasks their slots.
func (d *driveQueue) admit() {
	if !d.running() {
		return
	}
	s := d.srq
	for !d.waiting.empty() {
		t := d.waiting.head
		if d.abandoned > 0 && d.overlapsAbandonedWrite(t) {
			d.blocked.push(d.waiting.pop())
			continue
		}
		if !d.reserve(t) {
			break
		}
		d.waiting.pop()
		switch {
		case t.inline != nil:
			copy(s.stagingOf(t), t.inline)
			t.inline = nil
			d.staged.push(t)
		case t.isWrite():
			s.schedule(t, stepFetch)
		default:
			d.staged.push(t)
		}
	}
	for !d.staged.empty() && len(d.idle) > 0 {
		d.submit(d.staged.pop())
	}
}

// reserve takes staging for t. A back end gets an equal share at most, but
// always one command, so a stalled drive cannot starve the others.
func (d *driveQueue) reserve(t *task) bool {
	s := d.srq
	n := (int(t.sgl.Len) + s.cfg.PageSize - 1) / s.cfg.PageSize
	if n == 0 {
		return true
	}
	if d.pages > 0 && d.pages+n > s.staging.size/len(s.backends) {
		return false
	}
	first, ok := s.staging.take(n)
	if ok {
		t.page, t.pages = first, n
		d.pages += n
	}
	return ok
}

// fetched takes a write whose data has arrived.
func (d *driveQueue) fetched(t *task) {
	switch {
	case t.qp.err != nil:
		d.srq.release(t)
	case d.fenced:
		d.srq.respond(t, d.endStatus())
	case t.ns.gone && d.running():
		d.failUnknown(t)
	default:
		d.staged.push(t)
	}
}

// submit rewrites t's command for the drive and puts it in the ring.
func (d *driveQueue) submit(t *task) {
	id := d.idle[len(d.idle)-1]
	d.idle = d.idle[:len(d.idle)-1]
	d.slots[id] = slot{task: t}
	t.qp.atDrives++

	var prp1, prp2 uint64
	if t.pages > 0 {
		page, list := d.srq.cfg.PageSize, int(id)*d.listSize
		prp1 = d.stagingAddr + uint64(t.page)*uint64(page)
		prp2 = ring.BuildPRPs(prp1, int(t.sgl.Len), page, d.lists.b[list:][:d.listSize], d.listAddr+uint64(list))
	}
	sqe := t.sqe
	sqe.SetCID(id)
	sqe.SetNSID(t.ns.BackendID)
	sqe.SetPRPs(prp1, prp2)
	copy(d.sq[d.tail*nvme.SQESize:], sqe[:])
	d.tail = (d.tail + 1) % d.srq.cfg.QueueDepth
	d.fresh = append(d.fresh, id)
}

// advance gives the drive all that it can take, and answers what it completes
// on the spot.
func (d *driveQueue) advance() {
	for d.admit(); d.running() && (d.ringCQ || len(d.fresh) > 0); d.admit() {
		d.ring()
		d.reap()
		d.startClocks()
	}
}

// startClocks times the commands just rung that are still at the drive. Those
// that it completed on the spot cost no clock reading and no timer.
func (d *driveQueue) startClocks() {
	var now time.Time
	for _, id := range d.fresh {
		if slot := &d.slots[id]; slot.task != nil {
			if now.IsZero() {
				now = time.Now()
				d.expectCompletions()
			}
			slot.since = now
		}
	}
	d.fresh = d.fresh[:0]
}

// ring brings the doorbells up to date: one write each for a whole batch.
func (d *driveQueue) ring() {
	if d.ringCQ {
		d.ringCQ = false
		d.cqBell.Store(uint32(d.head))
	}
	if len(d.fresh) > 0 {
		d.sqBell.Store(uint32(d.tail))
	}
	if d.cfg.Notify != nil {
		d.cfg.Notify()
	}
}

// reap answers the commands that the drive has completed, and reports whether
// there were any.
func (d *driveQueue) reap() (found bool) {
	for ; d.running(); found = true {
		cqe := d.cq[d.head*nvme.CQESize:]
		r := ring.LoadResult(cqe)
		if r.Phase != d.phase {
			break
		}
		if int(r.CID) >= len(d.slots) || d.slots[r.CID].task == nil {
			d.fail(PCIError, errorf(syscall.EIO, "the drive completed command %#x, which it did not have", r.CID))
			break
		}
		if d.head++; d.head == d.srq.cfg.QueueDepth {
			d.head, d.phase = 0, !d.phase
		}
		d.ringCQ = true
		d.vacate(r.CID, nvme.Status(r.Status), (*nvme.CQE)(cqe).Result())
	}
	return found
}

// vacate frees a slot and answers its command.
func (d *driveQueue) vacate(id uint16, status nvme.Status, result uint64) {
	t := d.slots[id].task
	d.slots[id] = slot{}
	d.idle = append(d.idle, id)
	if d.drained != nil && !d.hasUnmapped() {
		close(d.drained)
		d.drained = nil
	}
	qp := t.qp
	if qp.atDrives--; qp.err != nil {
		if qp.atDrives == 0 {
			close(qp.settled)
		}
		if t.isWrite() {
			d.abandoned--
			d.waiting.prepend(&d.blocked)
		}
	}
	if status != nvme.StatusSuccess {
		qp.stats.BackendErrors++
	}
	t.result = result
	d.srq.respond(t, status)
}
