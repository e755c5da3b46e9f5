package vfio

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// The admin commands that only PCIe has (§5.2).
const (
	opDeleteSQ nvme.Opcode = 0x00
	opCreateSQ nvme.Opcode = 0x01
	opDeleteCQ nvme.Opcode = 0x04
	opCreateCQ nvme.Opcode = 0x05

	queueContiguous = 1 << 0
	queueInterrupts = 1 << 1
)

// A queue is an I/O queue pair.
type queue struct {
	id           int
	hasSQ, hasCQ bool // on the drive
	grant        grant
	interrupt    chan struct{}
}

// CreateQueue creates an I/O queue pair of depth entries, for
// [offload.SRQ.AddBackend]. The drive's memory page is 4 KiB. It returns
// [syscall.EBUSY] when all of [Info.MaxQueues] are in use.
//
// The result's Stop is the fence, and must be called, by the back end or else
// by the caller. It deletes the queue pair. If the drive will not do that, Stop
// disables the drive, and failing that resets its PCI function; the drive's
// other queues then see a PCI error, and it must be closed and opened again. Stop
// returns an error only if it cannot tell that the drive has stopped, and may be
// called again.
func (d *Drive) CreateQueue(depth int) (offload.BackendConfig, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	q, err := d.reserve(depth)
	if err != nil {
		return offload.BackendConfig{}, d.wrap(err)
	}
	r, err := d.create(q, depth)
	if err != nil {
		return offload.BackendConfig{}, d.wrap(errors.Join(err, d.stop(q)))
	}
	return offload.BackendConfig{
		SQ: r.sq, CQ: r.cq, SQDoorbell: r.sqDoorbell, CQDoorbell: r.cqDoorbell,
		CMB:       d.cmb.Memory,
		Interrupt: q.interrupt,
		MapDMA: func(s offload.Span) (uint64, error) {
			d.mu.Lock()
			defer d.mu.Unlock()
			if d.queues[q.id] != q {
				return 0, d.wrap(fmt.Errorf("queue %d is deleted: %w", q.id, net.ErrClosed))
			}
			bus, err := d.mapSpan(&q.grant, s)
			return bus, d.wrap(err)
		},
		Stop: func() error {
			d.mu.Lock()
			defer d.mu.Unlock()
			return d.wrap(d.stop(q))
		},
	}, nil
}

// reserve finds an identifier for a new queue.
func (d *Drive) reserve(depth int) (*queue, error) {
	if err := d.usable(); err != nil {
		return nil, err
	}
	if depth < 2 || depth > d.info.MaxQueueDepth {
		return nil, fmt.Errorf("queue depth %d is not within the drive's 2 to %d: %w", depth, d.info.MaxQueueDepth, syscall.EINVAL)
	}
	for id := 1; id <= d.info.MaxQueues; id++ {
		if d.queues[id] == nil {
			d.queues[id] = &queue{id: id}
			return d.queues[id], nil
		}
	}
	return nil, fmt.Errorf("all %d queues are in use: %w", d.info.MaxQueues, syscall.EBUSY)
}

func (d *Drive) create(q *queue, depth int) (rings, error) {
	r, err := d.allocRings(&q.grant, q.id, depth)
	if err != nil {
		return r, err
	}
	flags := uint32(queueContiguous)
	if !d.cfg.Poll && d.irq.vectors > 0 {
		vector := d.irq.vector(q.id)
		q.interrupt = d.irq.add(vector)
		flags |= queueInterrupts | uint32(vector)<<16
	}
	create := func(what string, op nvme.Opcode, bus uint64, flags uint32) error {
		sqe := nvme.NewSQE(op)
		sqe.SetPRPs(bus, 0)
		sqe.SetCDW(10, uint32(depth-1)<<16|uint32(q.id))
		sqe.SetCDW(11, flags)
		_, err := d.do(context.Background(), what, sqe)
		return err
	}
	if err := create("create a completion queue", opCreateCQ, r.cqBus, flags); err != nil {
		return r, err
	}
	q.hasCQ = true
	err = create("create a submission queue", opCreateSQ, r.sqBus, queueContiguous|uint32(q.id)<<16)
	q.hasSQ = err == nil
	return r, err
}

// stop fences q and frees its memory.
func (d *Drive) stop(q *queue) error {
	if err := d.fence(q); err != nil {
		return err
	}
	q.grant.free()
	return nil
}

// fence returns nil once no command of q can reach the medium or memory. The
// drive completes Delete I/O Submission Queue only after it has completed or
// aborted every command of that queue (§5.2.4).
func (d *Drive) fence(q *queue) error {
	if d.queues[q.id] != q {
		return nil
	}
	remove := func(exists *bool, what string, op nvme.Opcode) {
		if !*exists {
			return
		}
		*exists = false
		sqe := nvme.NewSQE(op)
		sqe.SetCDW(10, uint32(q.id))
		if _, err := d.do(context.Background(), what, sqe); err != nil {
			d.abandon(err)
		}
	}
	remove(&q.hasSQ, "delete a submission queue", opDeleteSQ)
	remove(&q.hasCQ, "delete a completion queue", opDeleteCQ)
	if d.broken != nil {
		if err := d.halt(); err != nil {
			return fmt.Errorf("cannot fence queue %d: %w", q.id, err)
		}
	}
	if err := d.revoke(&q.grant); err != nil {
		return err
	}
	d.irq.remove(q.interrupt)
	delete(d.queues, q.id)
	return nil
}
