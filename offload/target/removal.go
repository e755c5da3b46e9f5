package target

import (
	"context"
	"errors"
	"net"
	"syscall"
)

// RemoveNamespace stops serving a namespace, tells the connected hosts, and
// flushes it after the commands that the drive already has (see
// [offload.Backend.Drain]). If it is the subsystem's last namespace on the drive, or
// the drive has failed, RemoveNamespace waits until the subsystem's queues there are
// deleted; the drive may then be closed or added again.
//
// If ctx ends first, the removal goes on, but the namespace keeps its ID until a
// later call has seen the outcome. If the flush fails, the namespace is removed
// all the same. The error is [syscall.ENOENT] if there is no such namespace.
func (s *Subsystem) RemoveNamespace(ctx context.Context, id uint32) error {
	ns, err := s.beginRemoval(id)
	if err == nil {
		err = ns.awaitRemoval(ctx)
	}
	if err != nil {
		return errorf(err, "remove namespace %d", id)
	}
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	if s.namespaces[id] == ns {
		delete(s.namespaces, id)
		s.srv.failed = without(s.srv.failed, ns)
		s.log.Info("namespace removed", "nsid", id)
	}
	return ns.lastFlushErr()
}

// beginRemoval withdraws a namespace and starts its last flush, unless that has
// been done. No caller can cut the flush short: hosts can no longer ask for one.
func (s *Subsystem) beginRemoval(id uint32) (*namespace, error) {
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	ns := s.namespaces[id]
	switch {
	case s.ctx.Err() != nil:
		return nil, net.ErrClosed
	case ns == nil:
		return nil, syscall.ENOENT
	case ns.removing:
		return ns, nil
	}
	if err := ns.withdraw(); err != nil {
		return nil, err
	}
	if ns.removing = true; ns.err == nil {
		ns.lastFlush = s.startFlushes(context.Background(), []*namespace{ns})[0]
	}
	return ns, nil
}

// awaitRemoval waits for the last flush, and for the fence if one has begun.
func (ns *namespace) awaitRemoval(ctx context.Context) error {
	s := ns.sub
	if ns.lastFlush != nil {
		select {
		case <-ns.lastFlush.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	for {
		s.srv.mu.Lock()
		b := s.backends[ns.Drive]
		if b == nil || b.hasNamespaces() {
			s.srv.mu.Unlock()
			return nil
		}
		retired, flushed := b.flushes == 0, b.flushed.Changed()
		s.srv.mu.Unlock()
		if retired {
			return b.await(ctx)
		}
		select {
		case <-flushed: // another namespace's, during which the drive may have got a new one
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// lastFlushErr reports the writes to ns that may be lost without anyone having been
// told. It needs srv.mu, and the last flush to be over if it has begun.
func (ns *namespace) lastFlushErr() error {
	if ns.lastFlush == nil {
		return ns.idleFlushErr
	}
	return errors.Join(ns.idleFlushErr, ns.lastFlush.err)
}
