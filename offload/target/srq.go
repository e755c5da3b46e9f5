package target

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload"
)

// This file gives a subsystem an SRQ and back ends for its first host, and takes
// them away after its last.

// An srq is an SRQ that only ever maps the namespaces of one subsystem. It lasts as
// long as that subsystem, a back end or a queue pair holds it. The methods of a nil
// *srq do nothing.
type srq struct {
	*offload.SRQ
	holds atomic.Int32
}

// newSRQ returns an SRQ with one hold.
func newSRQ(dev *offload.Device, cfg ServerConfig) (*srq, error) {
	if cfg.StagingSize > 0 {
		// The SRQ keeps both for as long as it needs them.
		memory, err := offload.Alloc(cfg.StagingSize)
		if err != nil {
			return nil, err
		}
		defer memory.Close()
		if cfg.SRQ.Staging, err = dev.Register(memory.Span(0, cfg.StagingSize)); err != nil {
			return nil, err
		}
		defer cfg.SRQ.Staging.Close()
	}
	hw, err := dev.CreateSRQ(cfg.SRQ)
	if err != nil {
		return nil, err
	}
	return (&srq{SRQ: hw}).hold(), nil
}

func (r *srq) hold() *srq {
	if r != nil {
		r.holds.Add(1)
	}
	return r
}

// release closes the SRQ after its last hold. The caller must not hold srv.mu.
func (r *srq) release() error {
	if r == nil || r.holds.Add(-1) > 0 {
		return nil
	}
	return r.Close()
}

func (r *srq) stats() offload.Stats {
	if r == nil {
		return offload.Stats{}
	}
	return r.Stats()
}

// release is for a holder that has nobody to return an error to.
func (srv *Server) release(r *srq) {
	if err := r.release(); err != nil {
		srv.log.Error("SRQ not destroyed", "error", err)
	}
}

// takeSRQ makes s idle, and returns its hold on its SRQ. It needs srv.mu.
func (s *Subsystem) takeSRQ() *srq {
	r := s.srq
	stats := r.stats()
	s.srq, s.offloaded, s.srv.offloaded = nil, sum(s.offloaded, stats), sum(s.srv.offloaded, stats)
	return r
}

// use makes sure that s is not idle, and keeps it so until [Subsystem.leave].
func (s *Subsystem) use(q *queue) error {
	s.srv.mu.Lock()
	q.isUser = true
	s.users++
	s.arrivals++
	idle := s.srq == nil
	s.srv.mu.Unlock()
	if !idle {
		return nil
	}
	if err := s.changing.Lock(q.ctx); err != nil {
		return err
	}
	defer s.changing.Unlock()
	return s.activate()
}

// activate gives s an SRQ, unless it has one, and maps its namespaces. It needs
// s.changing.
//
// A drive that is broken loses its namespaces, and the others are served. But a
// shortage fails the whole call, so that the host tries again: if it found a
// namespace missing instead, it would delete the disk.
func (s *Subsystem) activate() error {
	srv := s.srv
	srv.mu.Lock()
	active, namespaces := s.srq != nil, s.active()
	srv.mu.Unlock()
	if active {
		return nil
	}
	r, err := newSRQ(srv.dev, srv.cfg)
	if err != nil {
		return err
	}
	srv.mu.Lock()
	for _, ns := range namespaces {
		s.awaitOldQueues(ns.Drive, r)
		switch err := s.attach(ns, r); {
		case err == nil:
		case isShortage(err), s.ctx.Err() != nil:
			s.detachAll()
			srv.mu.Unlock()
			return errors.Join(fmt.Errorf("namespace %d: %w", ns.ID, err), r.release())
		default:
			_ = ns.fail(err) // it is not mapped
		}
	}
	s.divertFailed(r)
	s.srq = r
	srv.mu.Unlock()
	return nil
}

// isShortage reports whether err says that a drive, the device or the process has run out
// of something. A drive that cannot delete its queues in time is broken instead.
func isShortage(err error) bool {
	return !errors.Is(err, errOldQueues) && slices.ContainsFunc([]error{
		syscall.EBUSY, syscall.ENOMEM, syscall.ENOSPC, syscall.EAGAIN, syscall.EMFILE, syscall.ENFILE,
	}, func(shortage error) bool { return errors.Is(err, shortage) })
}

// awaitOldQueues waits until the queues of s on d that cannot serve r are deleted, for
// at most the time that a drive may take. It needs srv.mu, and releases it meanwhile.
func (s *Subsystem) awaitOldQueues(d Drive, r *srq) {
	b := s.backends[d]
	if b == nil || b.srq == r && b.ctx.Err() == nil {
		return
	}
	s.srv.mu.Unlock()
	defer s.srv.mu.Lock()
	ctx, cancel := context.WithTimeout(s.ctx, s.srv.cfg.Timeout)
	defer cancel()
	_ = b.await(ctx) // attach finds b if it is still there
}

// leave forgets q, of which no drive has a command. After the last user it flushes
// the namespaces and makes s idle, so that an idle subsystem never has unflushed writes.
func (s *Subsystem) leave(q *queue) {
	srv := s.srv
	defer s.serving.Done()
	srv.mu.Lock()
	delete(s.queues, q)
	if q.isUser {
		s.users--
	}
	last := q.isUser && s.users == 0
	srv.mu.Unlock()
	if !last || s.changing.Lock(s.ctx) != nil { // closing does the same
		return
	}
	defer s.changing.Unlock()

	srv.mu.Lock()
	if s.users > 0 {
		srv.mu.Unlock()
		return
	}
	flushes, arrivals := s.startFlushes(context.Background(), s.active()), s.arrivals
	srv.mu.Unlock()
	if err := awaitFlushes(context.Background(), flushes); err != nil {
		s.log.Error("flush after the last host failed", "error", err)
	}

	srv.mu.Lock()
	for _, f := range flushes {
		if f.err != nil {
			f.ns.idleFlushErr = f.err
		}
	}
	var r *srq
	if s.arrivals == arrivals { // or else the last of the newcomers does this again
		s.detachAll()
		r = s.takeSRQ()
	}
	srv.mu.Unlock()
	srv.release(r)
}

// detachAll unmaps the namespaces, which stay in service, and retires their back
// ends. It needs srv.mu.
func (s *Subsystem) detachAll() {
	for _, ns := range s.active() {
		_ = ns.unmap() // closing the SRQ tries again
		ns.backend = nil
	}
	for _, b := range s.backends {
		b.retireIfUnused()
	}
}
