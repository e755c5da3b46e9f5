package offload

import (
	"math"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

// BackendConfig describes an I/O queue pair of an NVMe drive. Whoever owns the
// drive's admin queue creates it, and leaves it alone while it is a back end.
// Packages vfio and softdrive return such descriptions.
type BackendConfig struct {
	// SQ and CQ are the rings, with SRQConfig.QueueDepth entries of 64 and of
	// 16 bytes. Each starts at a multiple of SRQConfig.PageSize.
	SQ, CQ Span
	// SQDoorbell and CQDoorbell are 4 aligned bytes each. They are written with
	// 32-bit stores and never read, so they may be device registers.
	SQDoorbell, CQDoorbell Span
	// SQTail and CQHead are the doorbells' current values. The queue must be
	// idle, but may be in any lap: the phase is the opposite of the tag at CQHead.
	// The CQ is zeroed if the queue is new.
	SQTail, CQHead int
	// Timeout is how long the drive may take over one command, from 1 ms to
	// 65.535 s. The default is 30 s.
	Timeout time.Duration
	// CMB is the drive's controller memory buffer, if it has one in use. An SRQ
	// whose staging comes from [MapFile] takes only the back ends that name that
	// memory here. When a drive is reset or closed its buffer loses its contents,
	// which would corrupt the I/O of any other drive without an error.
	CMB *Memory

	// MapDMA makes s contiguous for the drive and returns its bus address, a
	// multiple of the page size. The software provider requires it, and calls it
	// during AddBackend for the staging memory and for its PRP lists. A mapping
	// must last until Stop; if AddBackend fails, the owner undoes it.
	MapDMA func(s Span) (addr uint64, err error)
	// Stop is the fence. It deletes the queue or disables the drive, and
	// returns nil only when the drive will touch neither memory nor medium for
	// any command of the queue. It is required, and called when the back end is
	// removed, but not if AddBackend fails. It must not call the SRQ's methods.
	Stop func() error
	// Notify, if set, is called by the software provider after it has written a
	// doorbell, for drives that cannot watch memory. It must not block or call
	// into this package. Commands that it completes need no interrupt.
	Notify func()
	// Interrupt, if set, receives when the CQ has new entries; closing it
	// reports a PCI error. If it is nil, the software provider polls the CQ for
	// as long as commands are at the drive. The native provider ignores it.
	Interrupt <-chan struct{}
}

const maxTimeout = math.MaxUint16 * time.Millisecond

func (c *BackendConfig) spans() []Span { return []Span{c.SQ, c.CQ, c.SQDoorbell, c.CQDoorbell} }

func (c *BackendConfig) check(srq SRQConfig, p Provider) error {
	sq, cq := srq.QueueDepth*nvme.SQESize, srq.QueueDepth*nvme.CQESize
	for i, part := range []struct {
		name        string
		size, align int
	}{
		{"SQ", sq, srq.PageSize},
		{"CQ", cq, srq.PageSize},
		{"SQDoorbell", ring.DoorbellSize, ring.DoorbellSize},
		{"CQDoorbell", ring.DoorbellSize, ring.DoorbellSize},
	} {
		span := c.spans()[i]
		if err := span.check(part.name, part.align); err != nil {
			return err
		}
		if span.Len != part.size {
			return errorf(syscall.EINVAL, "%s has %d bytes, and needs %d at depth %d", part.name, span.Len, part.size, srq.QueueDepth)
		}
	}
	switch staging := srq.Staging.span.Memory; {
	case c.Timeout < time.Millisecond || c.Timeout > maxTimeout:
		return errorf(syscall.EINVAL, "Timeout is %v, outside 1ms to %v", c.Timeout, maxTimeout)
	case staging.device && staging != c.CMB:
		return errorf(syscall.EINVAL, "the staging is device memory, but not this drive's CMB; serve the drive from an SRQ with other staging")
	case c.Stop == nil:
		return errorf(syscall.EINVAL, "the back end has no Stop function")
	case c.MapDMA == nil && p == Software:
		return errorf(syscall.EINVAL, "the back end has no MapDMA function")
	}
	return checkLimits(
		limit{"SQTail", c.SQTail, 0, srq.QueueDepth - 1, 1},
		limit{"CQHead", c.CQHead, 0, srq.QueueDepth - 1, 1},
	)
}
