package offload

import (
	"runtime"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// A drive without an interrupt is polled pollSpins times in a row, and then
// with pauses that grow up to pollPause.
const (
	pollSpins = 64
	pollPause = time.Millisecond
)

// expectCompletions starts the timeout and, without an interrupt, the polling.
// The timer is set once for many commands, and corrects itself when it fires.
func (d *driveQueue) expectCompletions() {
	if !d.timing {
		d.timing = true
		d.timer.Reset(d.cfg.Timeout)
	}
	if d.cfg.Interrupt == nil {
		select {
		case d.busy <- struct{}{}:
		default:
		}
	}
}

// watch waits for the drive until it fails or is removed.
func (d *driveQueue) watch() {
	s := d.srq
	pause := time.NewTimer(pollPause)
	pause.Stop()
	defer pause.Stop()
	for misses := 0; ; {
		connected, expired := true, false
		select {
		case <-d.quit:
			return
		case _, connected = <-d.cfg.Interrupt:
		case <-d.timer.C:
			expired = true
		case <-d.busy:
		case <-pause.C:
		}

		s.mu.Lock()
		if !connected {
			d.fail(PCIError, errorf(syscall.EIO, "the drive is gone"))
		}
		found := d.reap()
		if expired {
			d.checkTimeout()
		}
		running, outstanding := d.running(), len(d.idle) < len(d.slots)
		s.unlock()

		if misses++; found || !outstanding {
			misses = 0
		}
		switch {
		case !running:
			return
		case d.cfg.Interrupt != nil || !outstanding:
		case misses < pollSpins:
			runtime.Gosched()
			pause.Reset(0)
		default:
			pause.Reset(min(time.Duration(misses)*time.Microsecond, pollPause))
		}
	}
}

func (d *driveQueue) checkTimeout() {
	now, oldest := time.Now(), time.Duration(-1)
	for _, slot := range d.slots {
		if !slot.since.IsZero() {
			oldest = max(oldest, now.Sub(slot.since))
		}
	}
	switch {
	case oldest < 0:
		d.timing = false
	case oldest >= d.cfg.Timeout:
		d.failTimeout()
	default:
		d.timer.Reset(d.cfg.Timeout - oldest)
	}
}

// sift offers take each task that has not reached the drive.
func (d *driveQueue) sift(take func(*task) bool) {
	d.blocked.sift(take)
	d.staged.sift(take)
	d.waiting.sift(take)
}

// failUnmapped answers the tasks whose namespace has gone while they waited.
func (d *driveQueue) failUnmapped() {
	d.sift(func(t *task) bool {
		gone := t.ns.gone
		if gone {
			d.failUnknown(t)
		}
		return gone
	})
}

func (d *driveQueue) failUnknown(t *task) {
	t.qp.stats.UnknownNamespace++
	d.srq.respond(t, nvme.StatusInvalidNamespace|nvme.DNR)
}

// failAll answers every task, now that the drive has been stopped. The status
// lets the host retry, perhaps on another path.
func (d *driveQueue) failAll() {
	d.fenced = true
	status := nvme.StatusAbortQueueDeleted
	if d.failed {
		status = nvme.StatusInternal
	}
	for id, slot := range d.slots {
		if slot.task != nil {
			d.vacate(uint16(id), status, 0)
		}
	}
	d.sift(func(t *task) bool {
		d.srq.respond(t, status)
		return true
	})
}

// abandon drops the tasks of qp, which has stopped. Its writes at the drive
// cannot be recalled: they become orphans.
func (d *driveQueue) abandon(qp *QP) {
	d.sift(func(t *task) bool {
		mine := t.qp == qp
		if mine {
			d.srq.release(t)
		}
		return mine
	})
	for _, slot := range d.slots {
		if t := slot.task; t != nil && t.qp == qp && t.isWrite() {
			d.orphans++
		}
	}
}

// overlapsOrphan reports whether t must wait. A host that has reconnected
// repeats its writes and then moves on; an orphan must not land after that.
func (d *driveQueue) overlapsOrphan(t *task) bool {
	if t.sqe.Opcode() == nvme.OpFlush {
		return false
	}
	lba, n := t.sqe.Blocks()
	for _, slot := range d.slots {
		o := slot.task
		if o == nil || o.qp.err == nil || !o.isWrite() || o.ns.BackendID != t.ns.BackendID {
			continue
		}
		if first, m := o.sqe.Blocks(); lba-first < uint64(m) || first-lba < uint64(n) {
			return true
		}
	}
	return false
}
