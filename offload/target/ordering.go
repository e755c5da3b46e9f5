package target

import (
	"context"
	"errors"
	"time"
)

// This file orders the writes that the server runs itself, discards among them,
// against those that the provider runs on another queue of the drive.
//
// A host that needs an order waits for the first command's response, which follows
// its completion. But when a queue closes, the host gives up on its commands and
// moves on, while a drive may still have them. If such an abandoned write completed
// after a newer one, it would destroy that one's data. Each path orders its own
// commands, so two cases remain.

// modify runs f, which changes blocks of ns, like [queue.run]. It does so after the
// offloaded commands of closed queues. If q closes meanwhile, offload stops until f
// has returned, so that later commands wait behind it.
func (q *queue) modify(ns *namespace, f func(*backend) error) error {
	srv, s := q.srv, q.sub
	s.awaitClosedQueues(q.ctx)
	var used *backend
	err := q.run(ns, func(b *backend) error {
		srv.mu.Lock()
		q.writing = q.ctx.Err() == nil
		abandoned := !q.writing
		srv.mu.Unlock()
		if abandoned {
			return context.Cause(q.ctx)
		}
		defer func() {
			srv.mu.Lock()
			defer srv.mu.Unlock()
			if q.writing = false; q.ctx.Err() != nil {
				s.updateOffload()
			}
		}()
		used = b
		return f(b)
	})
	if used != nil && errors.Is(err, errLost) {
		_ = used.await(s.ctx) // it may land until the fence, even if its host has left
	}
	return err
}

// hasAbandonedWrite reports whether a drive has a write that the server runs for a
// queue that has closed. It needs srv.mu.
func (s *Subsystem) hasAbandonedWrite() bool {
	for q := range s.queues {
		if q.writing && q.ctx.Err() != nil {
			return true
		}
	}
	return false
}

// awaitClosedQueues waits for the offloaded commands of the queues that have closed,
// or until ctx ends. A drive that has one for longer than the timeout is taken out of
// service, and so does not hold up the writes to other drives for good.
func (s *Subsystem) awaitClosedQueues(ctx context.Context) {
	var closed []*queue
	s.srv.mu.Lock()
	for q := range s.queues {
		if q.id == 0 || q.ctx.Err() == nil {
			continue
		}
		if q.drainBy.IsZero() {
			q.drainBy = time.Now().Add(s.srv.cfg.Timeout + time.Second)
		}
		closed = append(closed, q)
	}
	s.srv.mu.Unlock()
	for _, q := range closed {
		ctx, cancel := context.WithDeadline(ctx, q.drainBy)
		_ = q.qp.Drain(ctx) // see above
		cancel()
	}
}
