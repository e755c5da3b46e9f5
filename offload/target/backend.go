package target

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A backend is a drive in service: the provider's queue pair and the target's.
type backend struct {
	t     *Target
	drive Drive
	hw    *offload.Backend
	stop  func() error // the fence of hw's queue pair
	soft  *softQueue

	ctx    context.Context // ends when b is retired
	cancel context.CancelFunc

	removals int // namespaces that are withdrawn but still being flushed; guarded by t.mu

	done     chan struct{} // closed once b is fenced, or Close has given up on that
	fenceErr error         // the last attempt's; guarded by t.mu until done
}

func (t *Target) newBackend(d Drive) (*backend, error) {
	soft, err := newSoftQueue(d, t.cfg.SRQ)
	if err != nil {
		return nil, err
	}
	cfg, err := d.CreateQueue(t.cfg.SRQ.QueueDepth)
	if err != nil {
		return nil, errors.Join(err, soft.close())
	}
	b := &backend{t: t, drive: d, soft: soft, stop: untilDone(cfg.Stop), done: make(chan struct{})}
	cfg.Stop, cfg.Timeout = b.stop, t.cfg.Timeout
	if b.hw, err = t.srq.AddBackend(cfg); err != nil {
		return nil, errors.Join(err, b.stop(), soft.close())
	}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	return b, nil
}

// run waits until b fails or is retired, and then fences it.
func (b *backend) run() {
	defer close(b.done)
	t := b.t
	frozen := false
	for event, err := range t.dev.Watch(b.ctx) {
		if frozen = event.Backend == b.hw; frozen || err != nil {
			b.fail(errors.Join(event.Err, err))
			break
		}
	}
	for failures := 1; ; failures++ {
		last := t.ctx.Err() != nil
		err := b.fence(frozen)
		t.mu.Lock()
		if b.fenceErr = err; err == nil {
			delete(t.backends, b.drive)
		}
		t.changed.Notify()
		t.mu.Unlock()
		if err == nil || last {
			return
		}
		pause := wait.Backoff{First: time.Second, Limit: time.Minute}.After(failures)
		t.log.Error("drive not fenced; its commands stay held", "error", err, "retry", pause)
		_ = wait.Sleep(t.ctx, pause) // Close gets one last try
	}
}

// fence deletes both queue pairs, and only then lets the provider fail the
// commands that the drive had.
func (b *backend) fence(frozen bool) error {
	err := b.soft.close()
	if frozen {
		// The provider has let go of the queue. Waiting for a sick drive here,
		// not in RemoveBackend, leaves the SRQ free to deal with other drives.
		err = errors.Join(err, b.stop())
	}
	if err != nil {
		return errorf(err, "fence a drive")
	}
	b.t.mu.Lock()
	err = b.withdrawAll(nil)
	b.t.mu.Unlock()
	if err == nil {
		err = b.t.srq.RemoveBackend(b.hw)
	}
	if errors.Is(err, syscall.ENOENT) { // the device was closed, and has tried to fence it
		err = b.stop()
	}
	if err != nil {
		return errorf(err, "fence a drive")
	}
	return nil
}

// await waits until b, which is retired, is fenced.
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
	b.t.mu.Lock()
	defer b.t.mu.Unlock()
	b.retire(cause)
}

// retire takes b out of service, with its namespaces. It needs t.mu.
func (b *backend) retire(cause error) {
	if b.ctx.Err() == nil {
		_ = b.withdrawAll(cause) // fence tries again, and reports it
		b.cancel()
		b.t.changed.Notify()
	}
}

// retireIfIdle retires b if it serves no namespace, and reports whether it is
// retired. It needs t.mu.
func (b *backend) retireIfIdle() bool {
	busy := b.removals > 0
	for _, ns := range b.t.namespaces {
		busy = busy || ns.backend == b && !ns.down
	}
	if !busy {
		b.retire(nil)
	}
	return b.ctx.Err() != nil
}

// withdrawAll needs t.mu.
func (b *backend) withdrawAll(cause error) error {
	var errs []error
	for _, ns := range b.t.namespaces {
		if ns.backend != b || ns.down {
			continue
		}
		if cause != nil {
			ns.err = cause
			b.t.log.Error("namespace failed", "nsid", ns.ID, "error", cause)
		}
		errs = append(errs, b.t.withdraw(ns))
	}
	return errors.Join(errs...)
}
