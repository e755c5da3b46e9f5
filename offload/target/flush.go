package target

import (
	"context"
	"errors"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// A flush is one that the server runs on a namespace.
type flush struct {
	ns   *namespace
	done chan struct{}
	err  error // valid once done is closed
}

// startFlushes flushes namespaces side by side, so that a slow drive holds up no
// other. Each flush follows the commands that the drive still has of unmapped
// namespaces, and keeps its back end in service. If ctx ends, those that have not
// reached their drives fail. It needs srv.mu.
func (s *Subsystem) startFlushes(ctx context.Context, namespaces []*namespace) []*flush {
	var flushes []*flush
	for _, ns := range namespaces {
		f, b := &flush{ns: ns, done: make(chan struct{})}, ns.backend
		flushes = append(flushes, f)
		if b == nil { // the subsystem is idle, and so has been flushed
			close(f.done)
			continue
		}
		b.flushes++
		retired := b.ctx.Err() != nil
		s.flushing.Go(func() {
			defer close(f.done)
			if retired { // nothing can be flushed, but the drive's commands have yet to end
				f.err = b.await(ctx)
			} else {
				_ = b.hw.Drain(b.ctx) // if the drive fails, the flush says so
				f.err = b.use(ctx, func() error { return b.do(ns.command(nvme.OpFlush), 0) })
			}
			if f.err != nil {
				f.err = errorf(f.err, "flush namespace %d", ns.ID)
			}
			s.srv.mu.Lock()
			defer s.srv.mu.Unlock()
			b.flushes--
			b.retireIfUnused()
			b.flushed.Notify()
		})
	}
	return flushes
}

func awaitFlushes(ctx context.Context, flushes []*flush) error {
	var errs []error
	for _, f := range flushes {
		select {
		case <-f.done:
			errs = append(errs, f.err)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return errors.Join(errs...)
}

// flushAll flushes every namespace in service.
func (s *Subsystem) flushAll(ctx context.Context) error {
	s.srv.mu.Lock()
	flushes := s.startFlushes(ctx, s.active())
	s.srv.mu.Unlock()
	return awaitFlushes(ctx, flushes)
}
