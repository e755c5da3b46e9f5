package cdc

import (
	"context"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// retryExpiry is the wait before a removal that the store refused is tried again.
const retryExpiry = time.Minute

// expire removes the records of silent owners, until ctx is done. An owner that
// falls silent during a wait is due later than all the others, so nothing needs
// to interrupt the wait.
func (r *registry) expire(ctx context.Context) {
	for ctx.Err() == nil {
		due, wait := r.due()
		next := time.Now().Add(wait)
		for _, nqn := range due {
			err := r.change(ctx, nqn, func(rec Record) (Record, error) {
				if !r.overdue(nqn) {
					return rec, nil // it came back meanwhile
				}
				r.cfg.Logger.Warn("record expired", "nqn", nqn, "silent", r.cfg.Retention)
				return Record{}, nil
			})
			if err != nil && time.Until(next) > retryExpiry {
				next = time.Now().Add(retryExpiry)
			}
		}
		sleep(ctx, time.Until(next))
	}
}

// due returns the owners whose time is up, and how long until the next one's is.
func (r *registry) due() (due []fabrics.NQN, wait time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	wait = r.cfg.Retention
	for _, m := range r.members {
		if left := r.left(m); left <= 0 {
			due = append(due, m.nqn)
		} else {
			wait = min(wait, left)
		}
	}
	return due, wait
}

func (r *registry) overdue(nqn fabrics.NQN) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	i, ok := r.find(nqn)
	return ok && r.left(r.members[i]) <= 0
}

// left returns how long the record of m is sure to stay. The caller holds r.mu.
func (r *registry) left(m *member) time.Duration {
	if m.conns > 0 {
		return r.cfg.Retention
	}
	return r.cfg.Retention - time.Since(m.silent)
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
