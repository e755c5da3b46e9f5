package offload

import (
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// This file ends the tasks of a namespace, a drive or a host that has gone.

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

// failUnknown answers a task whose namespace has gone since it arrived. The host
// may retry: the owner unmaps also when it is the first to see the drive fail.
func (d *driveQueue) failUnknown(t *task) {
	if t.ns.diverted != 0 {
		d.srq.respond(t, t.ns.diverted)
		return
	}
	t.qp.stats.UnknownNamespace++
	d.srq.respond(t, nvme.StatusInvalidNamespace)
}

// hasUnmapped reports whether the drive has a task whose namespace has gone.
func (d *driveQueue) hasUnmapped() bool {
	return slices.ContainsFunc(d.slots, func(s slot) bool { return s.task != nil && s.task.ns.gone })
}

// awaitUnmapped returns a channel that is closed when the drive has no more such
// tasks, or nil if it has none now.
func (d *driveQueue) awaitUnmapped() <-chan struct{} {
	if d.drained == nil && d.hasUnmapped() {
		d.drained = make(chan struct{})
	}
	return d.drained
}

// endStatus is the status of the tasks of a drive that has been stopped. It lets
// the host retry.
func (d *driveQueue) endStatus() nvme.Status {
	if d.failed {
		return nvme.StatusInternal
	}
	return nvme.StatusAbortQueueDeleted
}

// failAll answers every task, now that the drive has been stopped, but for the
// writes that are being fetched. Those are answered as their data arrives.
func (d *driveQueue) failAll() {
	d.fenced = true
	status := d.endStatus()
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
// cannot be recalled, so it counts them as abandoned.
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
			d.abandoned++
		}
	}
}

// overlapsAbandonedWrite reports whether t must wait for an overlapping write that
// a closed queue pair left at the drive. A host that reconnects retries its writes
// and then sends new ones. If the old write completed after those, it would
// overwrite newer data.
func (d *driveQueue) overlapsAbandonedWrite(t *task) bool {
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
