package boltstore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Store is a [cdc.Store] in a file, which it holds locked. It is safe for concurrent use,
// and concurrent changes share one sync of the disk. A change that has begun is not
// canceled by its context.
type Store struct {
	db      *bbolt.DB
	writing wait.Mutex // held throughout a transaction

	zonesAsked atomic.Bool // LoadZones has been called

	mu   sync.Mutex
	next *batch // gathers changes while a transaction runs
	last *encodings
}

// encodings holds the last form of each record that is in parts, so that only what
// changes is encoded again.
type encodings struct {
	byNQN map[fabrics.NQN]*stored.Record
}

var _ cdc.Store = (*Store)(nil)

// A batch is the changes of one transaction.
type batch struct {
	values map[fabrics.NQN]*stored.Record // nil deletes
	named  map[valueName][]byte
	done   chan struct{}
	err    error
}

// Load returns every record, in the order of their NQNs. For a zoned file it fails with
// [cdc.ErrZoned] unless [Store.LoadZones] has been called.
func (s *Store) Load(context.Context) (records []cdc.Record, err error) {
	if err := s.checkZonesAsked(); err != nil {
		return nil, err
	}
	err = s.db.View(func(tx *bbolt.Tx) error {
		records, err = read(tx)
		return err
	})
	return records, wrap(err)
}

// Put replaces the record of r.NQN. A record that a CDC would not load, since an
// entry fails Validate, is refused with an error that wraps [fabrics.ErrInvalid].
func (s *Store) Put(ctx context.Context, r cdc.Record) error {
	s.mu.Lock()
	last := s.last.byNQN[r.NQN]
	s.mu.Unlock()
	value, err := stored.Encode(r, last)
	if err != nil {
		return wrap(err)
	}
	return s.write(ctx, r.NQN, value)
}

// Delete removes the record of an NQN, if there is one.
func (s *Store) Delete(ctx context.Context, nqn fabrics.NQN) error { return s.write(ctx, nqn, nil) }

func (s *Store) write(ctx context.Context, nqn fabrics.NQN, value *stored.Record) error {
	if _, err := fabrics.ParseNQN(string(nqn)); err != nil {
		return err
	}
	return s.join(ctx, func(b *batch) {
		b.values[nqn] = value
		if delete(s.last.byNQN, nqn); value != nil && len(value.Parts) > 0 {
			s.last.byNQN[nqn] = value
		}
	})
}

// join calls add, under s.mu, with the next batch. The first caller to join a batch commits
// it as soon as the disk is free. bbolt's own Batch would delay a single change to wait for
// others.
func (s *Store) join(ctx context.Context, add func(*batch)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.mu.Lock()
	first := s.next == nil
	if first {
		s.next = &batch{values: make(map[fabrics.NQN]*stored.Record), named: make(map[valueName][]byte), done: make(chan struct{})}
	}
	b := s.next
	add(b)
	s.mu.Unlock()

	if first {
		_ = s.writing.Lock(context.Background()) // others wait for this batch too
		s.mu.Lock()
		s.next = nil
		s.mu.Unlock()
		if b.err = wrap(s.db.Update(b.apply)); b.err == nil {
			mirror(s.db)
		}
		s.writing.Unlock()
		close(b.done)
	}
	<-b.done
	return b.err
}

// mirror commits an empty transaction, so that both meta pages lead to the same records.
// When a meta page is bad, bbolt silently uses the other, whether a crash tore the page or
// it decayed later. That must not lose an acknowledged change. A failure is not reported,
// because the records are already on the disk.
func mirror(db *bbolt.DB) { _ = db.Update(func(*bbolt.Tx) error { return nil }) }

func (b *batch) apply(tx *bbolt.Tx) error {
	meta, records := tx.Bucket(metaBucket), tx.Bucket(recordsBucket)
	sum := digest(meta.Get(digestKey))
	for nqn, value := range b.values {
		key := []byte(nqn)
		if old := records.Get(key); old != nil {
			sum.toggle(key, old)
		}
		var err error
		if value == nil {
			err = errors.Join(records.Delete(key), putParts(tx, key, nil))
		} else {
			sum.toggle(key, value.Head)
			err = errors.Join(records.Put(key, value.Head), putParts(tx, key, value.Parts))
		}
		if err != nil {
			return err
		}
	}
	if err := applyValues(tx, b.named, &sum); err != nil {
		return err
	}
	return meta.Put(digestKey, sum[:])
}

// Close waits for a transaction in progress and closes the file. Close the CDC
// first. It may be called more than once.
func (s *Store) Close() error { return wrap(s.db.Close()) }

func wrap(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, bolterrors.ErrDatabaseNotOpen):
		err = net.ErrClosed
	}
	return fmt.Errorf("state file: %w", err)
}
