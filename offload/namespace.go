package offload

import (
	"context"
	"math"
	"net"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// A Namespace maps a namespace of the subsystem to one of a drive.
type Namespace struct {
	// ID is the NSID that hosts use, unique within the SRQ.
	ID uint32
	// BackendID is the drive's NSID. If it is wrong, the drive fails the I/O.
	BackendID uint32
	// BlockSize is the size of a logical block on the drive. It sizes every
	// transfer, so it must be right. The software provider takes the powers of
	// two from 512 to 32,768, and no format with metadata.
	BlockSize int
}

// A Volume describes a namespace as its drive has it. The drives of packages
// vfio and softdrive report one, so that nobody need type a block size.
type Volume struct {
	Size      int64 // in bytes
	BlockSize int
	PageSize  int    // of the drive, for SRQConfig.PageSize
	MaxIOSize int    // the drive's largest transfer, or 0 if it has no limit
	Identity  string // names the medium for good, or is empty
}

type mapping struct {
	Namespace
	backend  *Backend
	gone     bool
	diverted nvme.Status // for the waiting commands, if Divert unmapped it
}

// Map starts serving ns from the back end. The error is [syscall.EEXIST] if
// ns.ID is taken, [syscall.ENOTSUP] for the block size, [syscall.EINVAL] if
// ns.ID is 0 or 0xffffffff, and [syscall.ENOMEM] past SRQConfig.MaxNamespaces.
func (b *Backend) Map(ns Namespace) error {
	s := b.srq
	s.mu.Lock()
	defer s.mu.Unlock()
	size := ns.BlockSize
	switch {
	case b.removing || s.closed:
		return errorf(net.ErrClosed, "the back end has been removed")
	case ns.ID == 0 || ns.ID == nvme.AllNamespaces:
		return errorf(syscall.EINVAL, "%#x is not the ID of a namespace", ns.ID)
	case s.namespaces[ns.ID] != nil:
		return errorf(syscall.EEXIST, "namespace %d is already mapped", ns.ID)
	case size < 512 || size > math.MaxUint16 || b.ctrl == nil && size&(size-1) != 0:
		return errorf(syscall.ENOTSUP, "namespace %d has blocks of %d bytes", ns.ID, size)
	case len(s.namespaces) == s.cfg.MaxNamespaces:
		return errorf(syscall.ENOMEM, "the SRQ has its %d namespaces (MaxNamespaces)", s.cfg.MaxNamespaces)
	}
	if b.ctrl != nil {
		if err := b.ctrl.Map(ns.ID, uint16(size), ns.BackendID); err != nil {
			return errorf(err, "map namespace %d", ns.ID)
		}
	}
	s.namespaces[ns.ID] = &mapping{Namespace: ns, backend: b}
	delete(s.diverted, ns.ID)
	b.maps++
	return nil
}

// Unmap stops serving the namespace that hosts know as id. The error is
// [syscall.ENOENT] if it is not mapped to b.
//
// With the software provider, commands at the drive run to their end, and no
// other reaches it once Unmap has returned: those that were waiting get Invalid
// Namespace, which the host may retry. Before the medium's last flush, or
// serving it through another back end, call [Backend.Drain] or remove b.
func (b *Backend) Unmap(id uint32) error {
	b.srq.mu.Lock()
	defer b.srq.unlock()
	return b.unmap(id)
}

// Drain waits until each command of the namespaces that have been unmapped from b
// has been completed by the drive or fenced by [SRQ.RemoveBackend]. The native
// provider cannot see those commands, and does not wait for them.
func (b *Backend) Drain(ctx context.Context) error {
	if b.drive == nil {
		return nil
	}
	b.srq.mu.Lock()
	drained := b.drive.awaitUnmapped()
	b.srq.mu.Unlock()
	if drained == nil {
		return nil
	}
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (b *Backend) unmap(id uint32) error {
	m := b.srq.namespaces[id]
	if m == nil || m.backend != b {
		return errorf(syscall.ENOENT, "namespace %d is not mapped to the back end", id)
	}
	if b.ctrl != nil {
		if err := b.ctrl.Unmap(id); err != nil {
			return errorf(err, "unmap namespace %d", id)
		}
	}
	m.gone = true
	delete(b.srq.namespaces, id)
	b.maps--
	if b.drive != nil && b.running() {
		b.drive.failUnmapped()
	}
	return nil
}
