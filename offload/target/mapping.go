package target

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// This file keeps the provider's maps in step with the namespaces.

var errOldQueues = fmt.Errorf("the drive's old queues are not yet deleted: %w", syscall.EBUSY)

// attach gives ns its drive's back end on r, which it makes if need be. It needs
// s.changing and srv.mu, and releases the latter meanwhile.
func (s *Subsystem) attach(ns *namespace, r *srq) error {
	mu := &s.srv.mu
	b := s.backends[ns.Drive]
	if b == nil {
		mu.Unlock()
		made, err := s.newBackend(ns.Drive, r)
		mu.Lock()
		if err != nil {
			return err
		}
		b = made
		b.start()
	}
	if b.ctx.Err() != nil || b.srq != r {
		return errOldQueues
	}
	var err error
	if !ns.down { // an idle subsystem's namespace may be removed at any time
		ns.backend = b
		if err = ns.route(); err == nil {
			return nil
		}
		ns.backend = nil
	}
	if b.retireIfUnused() {
		mu.Unlock()
		defer mu.Lock()
		err = errors.Join(err, b.await(s.ctx))
	}
	return err
}

// route maps ns if it is accessible, and otherwise has its commands passed to the
// server, which answers with the status of its path. A provider that cannot do that
// keeps it mapped, and [Subsystem.updateOffload] disables whole queues instead. It
// needs srv.mu.
func (ns *namespace) route() error {
	b := ns.backend
	if status := ns.status(); !status.OK() && ns.sub.srv.canDivert {
		ns.mapped = false
		return b.srq.Divert(ns.ID, offload.Status(status))
	}
	if ns.mapped {
		return nil
	}
	err := b.hw.Map(offload.Namespace{ID: ns.ID, BackendID: ns.DriveID, BlockSize: ns.blockSize})
	ns.mapped = err == nil
	return err
}

// divertFailed makes r, a new SRQ, pass on the commands of the namespaces whose drives
// have failed, like the SRQ that they failed on. It needs srv.mu.
func (s *Subsystem) divertFailed(r *srq) {
	for _, ns := range s.namespaces {
		if ns.err != nil && s.hasANA && s.srv.canDivert {
			_ = r.Divert(ns.ID, offload.Status(ns.status())) // it has no map that could stay
		}
	}
}

// unmap needs srv.mu.
func (ns *namespace) unmap() error {
	if !ns.mapped {
		return nil
	}
	// The map is gone already if the device has been closed.
	if err := ns.backend.hw.Unmap(ns.ID); err != nil && !errors.Is(err, syscall.ENOENT) {
		return err
	}
	ns.mapped = false
	return nil
}

// withdraw takes ns out of service. It needs srv.mu.
func (ns *namespace) withdraw() error {
	if ns.down {
		return nil
	}
	if err := ns.unmap(); err != nil {
		return err
	}
	ns.down = true
	ns.sub.namespaceChanged(ns.ID)
	return nil
}

// fail withdraws ns because of its drive. It needs srv.mu.
func (ns *namespace) fail(cause error) error {
	if srv := ns.sub.srv; !ns.down && ns.err == nil {
		ns.err, srv.failed = cause, append(srv.failed, ns)
		ns.sub.log.Error("namespace failed", "nsid", ns.ID, "error", cause)
		srv.changed.Notify()
		if ns.mapped && ns.sub.hasANA {
			_ = ns.route() // withdraw unmaps it if this has not
		}
	}
	return ns.withdraw()
}

// status returns the status of I/O to ns, or success if that may run. With ANA, a drive
// that fails is a fault of this path, so that hosts wait for another. It needs srv.mu.
func (ns *namespace) status() nvme.Status {
	switch {
	case ns.err != nil && ns.sub.hasANA:
		return nvme.StatusANAInaccessible
	case ns.down:
		return nvme.StatusInvalidNamespace
	}
	return nvme.ANAStatus(ns.state())
}
