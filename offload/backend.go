package offload

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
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
	// idle. The phase is read from the CQ, which is zeroed if the queue is new.
	SQTail, CQHead int
	// Timeout is how long the drive may take over one command, from 1 ms to
	// 65.535 s. The default is 30 s.
	Timeout time.Duration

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
	switch {
	case c.Timeout < time.Millisecond || c.Timeout > maxTimeout:
		return errorf(syscall.EINVAL, "Timeout is %v, outside 1ms to %v", c.Timeout, maxTimeout)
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

// A Backend is a drive's I/O queue pair in the service of an [SRQ]: the
// proposal's NVMe controller.
type Backend struct {
	srq  *SRQ
	cfg  BackendConfig
	held []*Memory // what the provider allocated for the drive

	// One of these is set, by provider.
	ctrl  verbs.Ctrl
	drive *driveQueue

	regions []*Region // of the rings and doorbells, for ctrl
	stopped bool      // cfg.Stop has succeeded; guarded by srq.control

	// Guarded by srq.mu.
	maps     int
	failed   bool
	removing bool
}

// AddBackend gives the SRQ a drive's queue pair. The error is [syscall.EINVAL]
// for a wrong length, alignment or value, [syscall.EBUSY] if a ring or doorbell
// overlaps another, or staging, and [syscall.ENOMEM] past a limit in [Caps].
func (s *SRQ) AddBackend(cfg BackendConfig) (*Backend, error) {
	s.control.Lock()
	defer s.control.Unlock()
	s.mu.Lock()
	err, n := s.usable(), len(s.backends)
	s.mu.Unlock()
	if err != nil {
		return nil, err
	}
	d := s.dev
	cfg.Timeout = cmp.Or(cfg.Timeout, 30*time.Second)
	if err := cfg.check(s.cfg, d.Provider()); err != nil {
		return nil, err
	}
	if n >= d.caps.MaxBackendsPerSRQ {
		return nil, errorf(syscall.ENOMEM, "the SRQ has its %d back ends (MaxBackendsPerSRQ)", n)
	}
	b := &Backend{srq: s, cfg: cfg}
	if err := b.acquire(); err != nil {
		return nil, err
	}
	if d.native != nil {
		err = b.createCtrl()
	} else {
		b.drive, err = newDriveQueue(b)
	}
	if err != nil {
		return nil, errors.Join(err, b.relinquish())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backends = append(s.backends, b)
	return b, nil
}

// acquire takes a place on the device, and the sole use of the rings and doorbells.
func (b *Backend) acquire() error {
	d := b.srq.dev
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.backends >= d.caps.MaxBackends {
		return errorf(syscall.ENOMEM, "the device has its %d back ends (MaxBackends)", d.backends)
	}
	spans := b.cfg.spans()
	for i, s := range spans {
		if err := s.claim(); err != nil {
			for _, s := range spans[:i] {
				s.unclaim()
			}
			return err
		}
	}
	d.backends++
	return nil
}

// hold keeps m, which cannot have been unmapped yet, for as long as b.
func (b *Backend) hold(m *Memory) {
	_ = m.hold()
	b.held = append(b.held, m)
}

func (b *Backend) relinquish() error {
	var errs []error
	for _, r := range b.regions {
		errs = append(errs, r.Close())
	}
	for _, s := range b.cfg.spans() {
		s.unclaim()
	}
	for _, m := range b.held {
		m.release()
	}
	d := b.srq.dev
	d.mu.Lock()
	defer d.mu.Unlock()
	d.backends--
	return errors.Join(errs...)
}

func (b *Backend) createCtrl() (err error) {
	s := b.srq
	attr := verbs.CtrlAttr{
		SQTail:        uint16(b.cfg.SQTail),
		CQHead:        uint16(b.cfg.CQHead),
		TimeoutMillis: uint16((b.cfg.Timeout + time.Millisecond - 1).Milliseconds()),
		Failed: func(timeout bool) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if timeout {
				b.failTimeout()
			} else {
				b.fail(PCIError, errorf(syscall.EIO, "the adapter cannot reach the drive"))
			}
		},
	}
	for i, sg := range []*verbs.SG{&attr.SQ, &attr.CQ, &attr.SQDoorbell, &attr.CQDoorbell} {
		r, err := s.dev.register(b.cfg.spans()[i])
		if err != nil {
			return err
		}
		b.regions, *sg = append(b.regions, r), r.sg()
	}
	if b.ctrl, err = s.dev.native.CreateCtrl(s.hw, attr); err != nil {
		return errorf(err, "create the back end")
	}
	return nil
}

// RemoveBackend calls the back end's Stop function. Only when that has
// succeeded does it fail the commands that the drive had, and reuse their
// memory. If Stop fails, both stay held and RemoveBackend may be called again.
//
// The error is [syscall.EBUSY] while b has namespaces mapped, and
// [syscall.ENOENT] if it is not, or no longer, a back end of s.
func (s *SRQ) RemoveBackend(b *Backend) error {
	s.control.Lock()
	defer s.control.Unlock()
	s.mu.Lock()
	var err error
	switch {
	case !slices.Contains(s.backends, b):
		err = errorf(syscall.ENOENT, "remove a back end that the SRQ does not have")
	case b.maps > 0:
		err = errorf(syscall.EBUSY, "remove a back end with %d namespaces mapped", b.maps)
	default:
		b.removing = true
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return b.remove()
}

// remove needs srq.control.
func (b *Backend) remove() error {
	s := b.srq
	s.mu.Lock()
	b.removing = true
	s.mu.Unlock()
	if b.drive != nil {
		b.drive.halt()
	}
	if !b.stopped {
		if err := b.cfg.Stop(); err != nil {
			return errorf(err, "stop the drive's queue")
		}
		b.stopped = true
	}
	if b.ctrl != nil {
		if err := b.ctrl.Remove(); err != nil {
			return errorf(err, "remove the back end")
		}
	}
	s.mu.Lock()
	if b.drive != nil {
		b.drive.failAll()
	}
	s.backends = slices.DeleteFunc(s.backends, func(o *Backend) bool { return o == b })
	s.unlock()
	s.dev.events.drop(nil, b)
	return b.relinquish()
}

// running reports whether b may be given work. It needs srq.mu.
func (b *Backend) running() bool { return !b.failed && !b.removing }

// fail freezes b and reports why. It needs srq.mu.
func (b *Backend) fail(kind EventKind, err error) {
	if !b.running() {
		return
	}
	b.failed = true
	b.srq.dev.log.Error("back end failed", "error", err)
	b.srq.dev.events.add(Event{Kind: kind, Backend: b, Err: err})
}

func (b *Backend) failTimeout() {
	b.fail(Timeout, errorf(syscall.ETIMEDOUT, "the drive has had a command for %v", b.cfg.Timeout))
}

// abandon gives up the commands of qp, which has stopped. It needs srq.mu.
func (b *Backend) abandon(qp *QP) {
	if b.drive != nil {
		b.drive.abandon(qp)
	}
}
