package target

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

// MaxNamespaceID is the highest identifier that a namespace may have.
const MaxNamespaceID = 1024

// A Namespace offers hosts the whole of one namespace of a drive. Its size and
// block size are the drive's.
type Namespace struct {
	// ID is the NSID that hosts see, from 1 to [MaxNamespaceID].
	ID uint32
	// Drive holds the data, and DriveID is the NSID there. The default is 1.
	Drive   Drive
	DriveID uint32
	// UUID is how hosts know the namespace across restarts and paths; it is the
	// NGUID too. The default is derived from the subsystem's NQN, ID and the
	// volume's Identity. Set it if that is empty and ID may come to stand for
	// other data, or a host would take the new disk for the old.
	UUID fabrics.UUID
}

type namespace struct {
	Namespace
	backend   *backend
	blocks    uint64
	blockSize int

	// Guarded by t.mu.
	down bool  // hosts no longer see it
	err  error // its drive's failure, if that is why

	flushed  chan struct{} // made under t.mu when removal begins; closed after the last flush
	flushErr error         // valid once flushed is closed
}

// AddNamespace starts serving ns, and tells the connected hosts.
//
// The error is [syscall.EEXIST] if the ID or UUID is taken, [syscall.EBUSY] if
// the drive's last queues are still being deleted, and [syscall.EINVAL] if the
// drive does not suit [Config.SRQ].
func (t *Target) AddNamespace(ns Namespace) error {
	t.adding.Lock()
	defer t.adding.Unlock()
	if t.ctx.Err() != nil {
		return errClosed
	}
	n, err := t.inspect(ns)
	if err == nil {
		err = t.add(n)
	}
	if err != nil {
		return errorf(err, "add namespace %d", ns.ID)
	}
	return nil
}

// inspect checks ns against its drive, and fills in the rest.
func (t *Target) inspect(ns Namespace) (*namespace, error) {
	switch {
	case ns.ID < 1 || ns.ID > MaxNamespaceID:
		return nil, fmt.Errorf("the ID is outside 1 to %d: %w", MaxNamespaceID, syscall.EINVAL)
	case ns.Drive == nil || !reflect.ValueOf(ns.Drive).Comparable():
		return nil, fmt.Errorf("the drive is nil or not comparable: %w", syscall.EINVAL)
	}
	ns.DriveID = cmp.Or(ns.DriveID, 1)
	v, err := ns.Drive.Volume(ns.DriveID)
	switch srq := t.cfg.SRQ; {
	case err != nil:
		return nil, err
	case v.PageSize != srq.PageSize:
		return nil, fmt.Errorf("the drive's page is %d bytes, but SRQ.PageSize is %d: %w", v.PageSize, srq.PageSize, syscall.EINVAL)
	case v.MaxIOSize != 0 && v.MaxIOSize < srq.MaxIOSize:
		return nil, fmt.Errorf("the drive transfers at most %d bytes; lower SRQ.MaxIOSize from %d: %w", v.MaxIOSize, srq.MaxIOSize, syscall.EINVAL)
	case v.BlockSize < 512 || v.BlockSize&(v.BlockSize-1) != 0 || v.BlockSize > srq.MaxIOSize || v.Size < int64(v.BlockSize):
		return nil, fmt.Errorf("cannot serve %d bytes in blocks of %d: %w", v.Size, v.BlockSize, syscall.EINVAL)
	}
	if ns.UUID.IsZero() {
		ns.UUID = fabrics.DeriveUUID("namespace", string(t.cfg.NQN), fmt.Sprint(ns.ID), v.Identity)
	}
	return &namespace{Namespace: ns, blocks: uint64(v.Size) / uint64(v.BlockSize), blockSize: v.BlockSize}, nil
}

// add needs t.adding.
func (t *Target) add(ns *namespace) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, other := range t.namespaces {
		if other.ID == ns.ID || other.UUID == ns.UUID {
			return fmt.Errorf("namespace %d has that ID or UUID until it is removed: %w", other.ID, syscall.EEXIST)
		}
	}
	b := t.backends[ns.Drive]
	if b == nil {
		var err error
		t.mu.Unlock()
		b, err = t.newBackend(ns.Drive)
		t.mu.Lock()
		if err != nil {
			return err
		}
		t.backends[ns.Drive] = b
		go b.run()
	}
	if b.ctx.Err() != nil {
		return fmt.Errorf("the drive's old queues are not yet deleted: %w", syscall.EBUSY)
	}
	if err := b.hw.Map(offload.Namespace{ID: ns.ID, BackendID: ns.DriveID, BlockSize: ns.blockSize}); err != nil {
		if b.retireIfIdle() {
			t.mu.Unlock()
			err = errors.Join(err, b.await(t.ctx))
			t.mu.Lock()
		}
		return err
	}
	ns.backend, t.namespaces[ns.ID] = b, ns
	t.namespaceChanged(ns.ID)
	t.log.Info("namespace added", "nsid", ns.ID, "blocks", ns.blocks, "blocksize", ns.blockSize, "uuid", ns.UUID)
	return nil
}

// withdraw takes ns out of service. It needs t.mu.
func (t *Target) withdraw(ns *namespace) error {
	if ns.down {
		return nil
	}
	// The map is gone already if the device has been closed.
	if err := ns.backend.hw.Unmap(ns.ID); err != nil && !errors.Is(err, syscall.ENOENT) {
		return err
	}
	ns.down = true
	t.namespaceChanged(ns.ID)
	return nil
}

// lookup returns a namespace that is in service, or nil.
func (t *Target) lookup(id uint32) *namespace {
	t.mu.Lock()
	defer t.mu.Unlock()
	if ns := t.namespaces[id]; ns != nil && !ns.down {
		return ns
	}
	return nil
}

// active returns the namespaces in service, in order. It needs t.mu.
func (t *Target) active() []*namespace {
	var list []*namespace
	for _, ns := range t.namespaces {
		if !ns.down {
			list = append(list, ns)
		}
	}
	slices.SortFunc(list, func(a, b *namespace) int { return cmp.Compare(a.ID, b.ID) })
	return list
}
