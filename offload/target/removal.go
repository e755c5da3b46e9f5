package target

import (
	"context"
	"errors"
	"net"
	"syscall"
)

// RemoveNamespace stops serving a namespace, tells the connected hosts, and
// flushes it after the commands that the drive already has (see
// [offload.Backend.Drain]). If it is the drive's last namespace, or the drive has
// failed, RemoveNamespace waits until the drive's queues are deleted; the drive
// may then be closed or added again.
//
// If ctx ends first, the removal goes on, but the namespace keeps its ID until a
// later call has seen the outcome. If the flush fails, the namespace is removed
// all the same. The error is [syscall.ENOENT] if there is no such namespace.
func (t *Target) RemoveNamespace(ctx context.Context, id uint32) error {
	ns, err := t.beginRemoval(id)
	if err == nil {
		err = ns.awaitRemoval(ctx)
	}
	if err != nil {
		return errorf(err, "remove namespace %d", id)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.namespaces[id] == ns {
		delete(t.namespaces, id)
		t.log.Info("namespace removed", "nsid", id)
	}
	return ns.flushErr
}

// beginRemoval withdraws a namespace and starts its last flush, unless that has
// been done. No caller can cut the flush short: hosts can no longer ask for one.
func (t *Target) beginRemoval(id uint32) (*namespace, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	ns := t.namespaces[id]
	switch {
	case t.ctx.Err() != nil:
		return nil, net.ErrClosed
	case ns == nil:
		return nil, syscall.ENOENT
	case ns.flushed != nil:
		return ns, nil
	}
	if err := t.withdraw(ns); err != nil {
		return nil, err
	}
	b := ns.backend
	b.removals++
	ns.flushed = make(chan struct{})
	go func() {
		defer close(ns.flushed)
		if b.ctx.Err() == nil {
			_ = b.hw.Drain(b.ctx) // if the drive fails, the flush says so
			ns.flushErr = ns.flush(context.Background())
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		b.removals--
		b.retireIfIdle()
	}()
	return ns, nil
}

// awaitRemoval waits for the last flush, and for the fence if one has begun.
func (ns *namespace) awaitRemoval(ctx context.Context) error {
	select {
	case <-ns.flushed:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if b := ns.backend; b.ctx.Err() != nil {
		return b.await(ctx)
	}
	return nil
}

// finishRemovals waits for the last flushes whose outcome no caller has taken.
func (t *Target) finishRemovals() error {
	t.mu.Lock()
	var removed []*namespace
	for _, ns := range t.namespaces {
		if ns.flushed != nil {
			removed = append(removed, ns)
		}
	}
	t.mu.Unlock()
	var errs []error
	for _, ns := range removed {
		<-ns.flushed
		errs = append(errs, ns.flushErr)
	}
	return errors.Join(errs...)
}
