package offload

import (
	"cmp"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A Backend is a drive's I/O queue pair in the service of an [SRQ]: the
// proposal's NVMe controller.
type Backend struct {
	srq *SRQ
	cfg BackendConfig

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
// for a wrong length, alignment or value, or if the staging is another drive's
// memory; [syscall.EBUSY] if a ring or doorbell overlaps another, or staging; and
// [syscall.ENOMEM] past a limit in [Caps].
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

func (b *Backend) relinquish() error {
	var errs []error
	for _, r := range b.regions {
		errs = append(errs, r.Close())
	}
	for _, s := range b.cfg.spans() {
		s.unclaim()
	}
	if b.drive != nil {
		errs = append(errs, b.drive.lists.Close())
	}
	d := b.srq.dev
	d.mu.Lock()
	defer d.mu.Unlock()
	d.backends--
	return errors.Join(errs...)
}

// RemoveBackend calls the back end's Stop function. Only when that has
// succeeded does it fail the commands that the drive had, and reuse their
// memory. If Stop fails, both stay held and RemoveBackend may be called again.
//
// The commands get Command Aborted due to SQ Deletion, or Internal Error if the
// back end had failed, and the host may retry them. The native provider calls
// Stop before the remove verb, and leaves the rest to the adapter.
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
