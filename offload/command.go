package offload

import (
	"slices"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A Status is the status field of an NVMe completion without the phase tag: the
// code in bits 7:0, its type in bits 10:8 and Do Not Retry in bit 14. Zero is
// success. Other values serve as errors.
type Status uint16

// Error names the status.
func (s Status) Error() string { return nvme.Status(s).Error() }

// A Command is a command that was not offloaded. It occupies an entry of the
// host's queue until Respond is called, which may be much later. Its methods
// return once the host's adapter has taken the data or the response, or the
// queue pair has failed or been closed.
type Command struct {
	// SQE is a copy of the submission queue entry.
	SQE [64]byte

	mu       sync.Mutex
	task     task
	badSGL   Status
	answered bool
}

func newCommand(qp *QP, sqe *nvme.SQE, data []byte) *Command {
	inline, status := checkSGL(sqe, data)
	return &Command{
		SQE:    *sqe,
		badSGL: Status(status),
		task:   task{qp: qp, sqe: *sqe, sgl: sqe.SGL(), inline: slices.Clone(inline), finished: make(chan struct{}, 1)},
	}
}

// checkSGL checks a command's data pointer against the data in its capsule,
// and returns the part of that which it names.
func checkSGL(sqe *nvme.SQE, data []byte) ([]byte, nvme.Status) {
	switch sgl := sqe.SGL(); {
	case sqe.Flags()&nvme.FlagsPSDT != nvme.FlagSGL:
		return nil, nvme.StatusInvalidField | nvme.DNR
	case sgl.Type == nvme.SGLKeyed, sgl.Type == nvme.SGLKeyedInvalidate:
		return nil, nvme.StatusSuccess
	case sgl.Type>>4 == nvme.SGLKeyed>>4, sgl.Type == 0: // known types, unknown subtypes
		return nil, nvme.StatusInvalidField | nvme.DNR
	case sgl.Type != nvme.SGLInCapsule:
		return nil, nvme.StatusSGLType | nvme.DNR
	case !sqe.ToController():
		return nil, nvme.StatusInvalidField | nvme.DNR
	case sgl.Addr > uint64(len(data)) || uint64(sgl.Len) > uint64(len(data))-sgl.Addr:
		// The bound is what arrived, not the buffer, which holds older capsules.
		return nil, nvme.StatusSGLOffset | nvme.DNR
	default:
		return data[sgl.Addr:][:sgl.Len], nvme.StatusSuccess
	}
}

// DataLen returns the length of the host's buffer, or 0 if the command's SGL is
// malformed. It comes from the host, and may be up to 16 MiB.
func (c *Command) DataLen() int {
	if c.badSGL != 0 {
		return 0
	}
	return int(c.task.sgl.Len)
}

// ReadData fills p from the start of the host's data, which is in the capsule
// or fetched by RDMA READ. If the SGL is malformed or shorter than p, or the
// opcode sends no data, the error is the [Status] to respond with.
func (c *Command) ReadData(p []byte) error { return c.move(p, verbs.Read) }

// WriteData sends p to the start of the host's buffer by RDMA WRITE. Its errors
// are like those of ReadData.
func (c *Command) WriteData(p []byte) error { return c.move(p, verbs.Write) }

func (c *Command) move(p []byte, op verbs.Op) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	t, qp := &c.task, c.task.qp
	switch {
	case c.answered:
		return errResponded()
	case c.badSGL != 0:
		return c.badSGL
	case len(p) == 0:
		return nil
	case len(p) > c.DataLen():
		return Status(nvme.StatusSGLLength | nvme.DNR)
	case t.sqe.ToController() != (op == verbs.Read):
		return Status(nvme.StatusInvalidField | nvme.DNR)
	case t.sgl.Type == nvme.SGLInCapsule:
		copy(p, t.inline)
		return nil
	}

	qp.transferMu.Lock()
	defer qp.transferMu.Unlock()
	if err := qp.stopped(); err != nil {
		return err // and bounce may be unmapped
	}
	bounce, remote := qp.bounce.span.Bytes(), t.sgl.Addr
	for part := range slices.Chunk(p, len(bounce)) {
		if op == verbs.Write {
			copy(bounce, part)
		}
		t.transfer = verbs.SendWR{
			Op: op, Addr: verbs.Addr(bounce), LKey: qp.bounce.lkey, Len: uint32(len(part)), Remote: remote, RKey: t.sgl.Key,
		}
		if err := c.run(stepTransfer); err != nil {
			return err
		}
		if op == verbs.Read {
			copy(part, bounce)
		}
		remote += uint64(len(part))
	}
	return nil
}

// Respond completes the command, with result as dwords 0 and 1. It fills in the
// identifiers and the queue's head, and invalidates the host's key if the SGL
// asks for that. A second call fails with [syscall.EALREADY].
func (c *Command) Respond(result uint64, status Status) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.answered {
		return errResponded()
	}
	c.answered = true
	if err := c.task.qp.stopped(); err != nil {
		return err
	}
	c.task.result, c.task.status = result, nvme.Status(status)
	return c.run(stepRespond)
}

// run performs a step and waits for it.
func (c *Command) run(step step) error {
	t, qp := &c.task, c.task.qp
	qp.srq.mu.Lock()
	qp.srq.schedule(t, step)
	qp.srq.unlock()
	select {
	case <-t.finished:
		return nil
	case <-qp.done:
	}
	select {
	case <-t.finished: // the host may leave as soon as it has its response
		return nil
	default:
		return qp.err
	}
}

func errResponded() error { return errorf(syscall.EALREADY, "the command has been answered") }
