package target

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A backend is a drive in the service of one subsystem: the provider's queue pair
// and the server's.
type backend struct {
	sub   *Subsystem
	srq   *srq
	drive Drive
	hw    *offload.Backend
	stop  func() error // the fence of hw's queue pair
	soft  *softQueue

	ctx    context.Context // ends when b is retired
	cancel context.CancelFunc

	// Guarded by srv.mu.
	flushes int         // that keep b in service without a namespace
	flushed wait.Signal // at the end of each
	frozen  bool        // the provider has reported its failure

	done     chan struct{} // closed once b is fenced, or closing has given up on that
	fenceErr error         // the last attempt's; guarded by srv.mu until done
}

func (s *Subsystem) newBackend(d Drive, r *srq) (*backend, error) {
	srv := s.srv
	soft, err := newSoftQueue(d, srv.cfg.SRQ)
	if err != nil {
		return nil, err
	}
	cfg, err := d.CreateQueue(srv.cfg.SRQ.QueueDepth)
	if err != nil {
		return nil, errors.Join(err, soft.close())
	}
	b := &backend{sub: s, srq: r, drive: d, soft: soft, stop: untilDone(cfg.Stop), done: make(chan struct{})}
	cfg.Stop, cfg.Timeout = b.stop, srv.cfg.Timeout
	if b.hw, err = r.AddBackend(cfg); err != nil {
		return nil, errors.Join(err, b.stop(), soft.close())
	}
	r.hold()
	b.ctx, b.cancel = context.WithCancel(context.Background())
	return b, nil
}

// start puts b in service. It needs srv.mu.
func (b *backend) start() {
	srv := b.sub.srv
	b.sub.backends[b.drive], srv.backends[b.hw] = b, b
	srv.rewatch()
	context.AfterFunc(b.ctx, b.finish)
}

// finish fences b, which has been retired.
func (b *backend) finish() {
	s, srv := b.sub, b.sub.srv
	defer close(b.done)
	for failures := 1; ; failures++ {
		last := s.ctx.Err() != nil
		err := b.fence()
		if err == nil || last {
			srv.release(b.srq)
		}
		srv.mu.Lock()
		if b.fenceErr = err; err == nil {
			delete(s.backends, b.drive)
			delete(srv.backends, b.hw)
		} else {
			srv.changed.Notify()
		}
		srv.mu.Unlock()
		if err == nil || last {
			return
		}
		pause := wait.Backoff{First: time.Second, Limit: time.Minute}.After(failures)
		s.log.Error("drive not fenced; its commands stay held", "error", err, "retry", pause)
		_ = wait.Sleep(s.ctx, pause) // closing gets one last try
	}
}

// fence deletes both queue pairs, and only then lets the provider fail the
// commands that the drive had.
func (b *backend) fence() error {
	mu := &b.sub.srv.mu
	err := b.soft.close()
	mu.Lock()
	frozen := b.frozen
	mu.Unlock()
	if frozen {
		// The provider has let go of the queue. Waiting for a failed drive here,
		// not in RemoveBackend, leaves the SRQ free to deal with other drives.
		err = errors.Join(err, b.stop())
	}
	if err != nil {
		return errorf(err, "fence a drive")
	}
	mu.Lock()
	err = b.withdrawAll(nil)
	mu.Unlock()
	if err == nil {
		err = b.srq.RemoveBackend(b.hw)
	}
	if errors.Is(err, syscall.ENOENT) { // the device was closed, and has tried to fence it
		err = b.stop()
	}
	if err != nil {
		return errorf(err, "fence a drive")
	}
	return nil
}

// await waits until b, which is retired or soon will be, is fenced.
func (b *backend) await(ctx context.Context) error {
	select {
	case <-b.done:
		return b.fenceErr
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// fail retires b because of its drive.
func (b *backend) fail(cause error) {
	b.sub.srv.mu.Lock()
	defer b.sub.srv.mu.Unlock()
	b.retire(cause)
}

// retire takes b out of service, with its namespaces. It needs srv.mu.
func (b *backend) retire(cause error) {
	if b.ctx.Err() == nil {
		_ = b.withdrawAll(cause) // fence tries again, and reports it
		b.cancel()
	}
}

// retireIfUnused retires b if no namespace or flush needs it, and reports whether it
// is retired. It needs srv.mu.
func (b *backend) retireIfUnused() bool {
	if b.flushes == 0 && !b.hasNamespaces() {
		b.retire(nil)
	}
	return b.ctx.Err() != nil
}

// hasNamespaces reports whether b serves any. It needs srv.mu.
func (b *backend) hasNamespaces() bool {
	for _, ns := range b.sub.namespaces {
		if ns.backend == b && !ns.down {
			return true
		}
	}
	return false
}

// withdrawAll needs srv.mu.
func (b *backend) withdrawAll(cause error) error {
	var errs []error
	for _, ns := range b.sub.active() {
		switch {
		case ns.backend != b:
		case cause != nil:
			errs = append(errs, ns.fail(cause))
		default:
			errs = append(errs, ns.withdraw())
		}
	}
	return errors.Join(errs...)
}
