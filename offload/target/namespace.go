package target

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"reflect"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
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
	// ANAGroup is one of the groups of [SubsystemConfig.ANA], by default 1. It is 0
	// if the subsystem has none.
	ANAGroup uint32
}

type namespace struct {
	Namespace
	sub       *Subsystem
	blocks    uint64
	blockSize int
	maxIOSize int    // of its drive
	oncs      uint16 // the optional commands of its drive

	// Guarded by srv.mu.
	backend      *backend // nil while the subsystem is idle
	mapped       bool
	down         bool  // hosts no longer see it
	err          error // its drive's failure, if that is why
	removing     bool
	lastFlush    *flush // of the removal, unless the drive had failed
	idleFlushErr error  // of a flush after the last host left, until the owner is told
}

// AddNamespace starts serving ns, and tells the connected hosts.
//
// The error is [syscall.EEXIST] if the ID or UUID is taken, [syscall.EBUSY] if
// the drive's last queues are still being deleted, [syscall.ENOMEM] past a limit of
// the SRQ, and [syscall.EINVAL] if the drive does not suit [ServerConfig.SRQ] or
// there is no such ANA group. An idle subsystem makes no queue on the drive yet, so
// a failure to do that shows later, in [Server.Watch].
func (s *Subsystem) AddNamespace(ns Namespace) error {
	if s.changing.Lock(s.ctx) != nil {
		return context.Cause(s.ctx)
	}
	defer s.changing.Unlock()
	n, err := s.inspect(ns)
	if err == nil {
		err = s.add(n)
	}
	if err != nil {
		return errorf(err, "add namespace %d", ns.ID)
	}
	return nil
}

// inspect checks ns against its drive, and fills in the rest.
func (s *Subsystem) inspect(ns Namespace) (*namespace, error) {
	switch {
	case ns.ID < 1 || ns.ID > MaxNamespaceID:
		return nil, fmt.Errorf("the ID is outside 1 to %d: %w", MaxNamespaceID, syscall.EINVAL)
	case ns.Drive == nil || !reflect.ValueOf(ns.Drive).Comparable():
		return nil, fmt.Errorf("the drive is nil or not comparable: %w", syscall.EINVAL)
	}
	ns.DriveID = cmp.Or(ns.DriveID, 1)
	v, err := ns.Drive.Volume(ns.DriveID)
	switch srq := s.srv.cfg.SRQ; {
	case err != nil:
		return nil, err
	case v.PageSize != srq.PageSize:
		return nil, fmt.Errorf("the drive's page is %d bytes, but SRQ.PageSize is %d: %w", v.PageSize, srq.PageSize, syscall.EINVAL)
	case v.MaxIOSize != 0 && v.MaxIOSize < srq.MaxIOSize:
		return nil, fmt.Errorf("the drive transfers at most %d bytes; lower SRQ.MaxIOSize from %d: %w", v.MaxIOSize, srq.MaxIOSize, syscall.EINVAL)
	case v.BlockSize < 512 || v.BlockSize&(v.BlockSize-1) != 0 || v.BlockSize > srq.MaxIOSize || v.Size < int64(v.BlockSize):
		return nil, fmt.Errorf("cannot serve %d bytes in blocks of %d: %w", v.Size, v.BlockSize, syscall.EINVAL)
	case v.BlockSize > math.MaxUint16: // the verbs have 16 bits for it
		return nil, fmt.Errorf("cannot map blocks of %d bytes: %w", v.BlockSize, syscall.ENOTSUP)
	}
	if ns.UUID.IsZero() {
		ns.UUID = fabrics.DeriveUUID("namespace", string(s.cfg.NQN), fmt.Sprint(ns.ID), v.Identity)
	}
	n := &namespace{
		Namespace: ns,
		sub:       s,
		blocks:    uint64(v.Size) / uint64(v.BlockSize),
		blockSize: v.BlockSize,
		maxIOSize: cmp.Or(v.MaxIOSize, math.MaxInt),
	}
	if d, ok := ns.Drive.(DiscardingDrive); ok {
		if d.CanDiscard(ns.DriveID) {
			n.oncs |= nvme.ONCSDatasetManagement
		}
		if d.CanWriteZeroes(ns.DriveID) {
			n.oncs |= nvme.ONCSWriteZeroes
		}
	}
	return n, nil
}

// add needs s.changing.
func (s *Subsystem) add(ns *namespace) error {
	s.srv.mu.Lock()
	defer s.srv.mu.Unlock()
	if err := s.checkRoom(ns); err != nil {
		return err
	}
	if s.hasANA {
		ns.ANAGroup = cmp.Or(ns.ANAGroup, 1)
	}
	if ns.ANAGroup != 0 && ns.state() == "" {
		return fmt.Errorf("the subsystem has no ANA group %d: %w", ns.ANAGroup, syscall.EINVAL)
	}
	if s.srq != nil {
		if err := s.attach(ns, s.srq); err != nil {
			return err
		}
	}
	s.namespaces[ns.ID] = ns
	s.namespaceChanged(ns.ID)
	s.log.Info("namespace added", "nsid", ns.ID, "blocks", ns.blocks, "blocksize", ns.blockSize, "uuid", ns.UUID)
	return nil
}

// checkRoom refuses a namespace that an SRQ could not map, even if s has none now.
// It needs srv.mu.
func (s *Subsystem) checkRoom(ns *namespace) error {
	count, drives := 1, map[Drive]bool{ns.Drive: true}
	for _, other := range s.namespaces {
		if other.ID == ns.ID || other.UUID == ns.UUID {
			return fmt.Errorf("namespace %d has that ID or UUID until it is removed: %w", other.ID, syscall.EEXIST)
		}
		if !other.down {
			count++
			drives[other.Drive] = true
		}
	}
	if most := s.srv.cfg.SRQ.MaxNamespaces; count > most {
		return fmt.Errorf("the subsystem has its %d namespaces (SRQ.MaxNamespaces): %w", most, syscall.ENOMEM)
	}
	if most := s.srv.dev.Caps().MaxBackendsPerSRQ; len(drives) > most {
		return fmt.Errorf("the subsystem has its %d drives (MaxBackendsPerSRQ): %w", most, syscall.ENOMEM)
	}
	return nil
}

// lookup returns a namespace that is in service, or nil. It needs srv.mu.
func (s *Subsystem) lookup(id uint32) *namespace {
	if ns := s.namespaces[id]; ns != nil && !ns.down {
		return ns
	}
	return nil
}

// active returns the namespaces in service, in order. It needs srv.mu.
func (s *Subsystem) active() []*namespace {
	var list []*namespace
	for _, ns := range s.namespaces {
		if !ns.down {
			list = append(list, ns)
		}
	}
	slices.SortFunc(list, func(a, b *namespace) int { return cmp.Compare(a.ID, b.ID) })
	return list
}
