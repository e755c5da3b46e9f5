package cdc

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An edit is one change to a record.
type edit struct {
	// apply returns the contributors that take the place of all, in a slice of its own.
	apply func(all []Contributor, connected func(origin) bool) ([]Contributor, error)

	// removes says that a log which was read before the change would undo it.
	removes bool

	// done, if it is not nil, is called after a success and before the next change.
	done func(changed bool)
}

// change performs e on the record of an NQN, one change at a time. When it returns
// nil, the result is in the store and in the logs.
func (r *registry) change(ctx context.Context, nqn fabrics.NQN, e edit) error {
	m, release := r.hold(nqn)
	defer release()
	switch stored, err := r.changeLocked(ctx, m, e); {
	case stored == nil:
		return err
	case err != nil:
		r.report(err)
		return err
	default:
		r.cfg.Logger.Info("record changed", "nqn", nqn, "entries", len(stored.Entries), "hosts", len(stored.Hosts))
		return nil
	}
}

// changeLocked is the body of change. It also returns the record that it gave to the store, if any.
func (r *registry) changeLocked(ctx context.Context, m *member, e edit) (stored *Record, err error) {
	if err := m.changing.Lock(ctx); err != nil {
		return nil, err
	}
	defer m.changing.Unlock()
	r.mu.Lock()
	old, unknown, connected := m.record, r.unknown[m.nqn], make(map[origin]bool, len(m.parts))
	for o, p := range m.parts {
		connected[o] = p.entries.connected
	}
	r.mu.Unlock()

	all, err := e.apply(old.Contributors, func(o origin) bool { return connected[o] })
	if err != nil {
		return nil, err
	}
	if rec := recordOf(m.nqn, all); !rec.Equal(old) || unknown {
		reserved, err := r.reserve(old, rec)
		if err != nil {
			return nil, err
		}
		if stored, err = &rec, r.commit(ctx, m, rec, reserved); err != nil {
			return stored, err
		}
	}
	if e.removes {
		r.mu.Lock()
		m.removals++
		r.mu.Unlock()
	}
	if e.done != nil {
		e.done(stored != nil)
	}
	return stored, nil
}

// reserve reserves room for both the old and the new record, until the write shows which one stays.
func (r *registry) reserve(old, rec Record) (usage, error) {
	if rec.size() > max(r.cfg.MaxRecordEntries, old.size()) {
		return usage{}, fmt.Errorf("%w: %d entries for %q, and MaxRecordEntries is %d, so %q does not fit",
			nvmetcp.ErrNoResources, rec.size(), rec.NQN, r.cfg.MaxRecordEntries, lastAdded(old, rec))
	}
	a, b := usageOf(old), usageOf(rec)
	both := usage{max(a.entries, b.entries), max(a.hosts, b.hosts), max(a.copies, b.copies)}
	r.mu.Lock()
	defer r.mu.Unlock()
	if old.size() == 0 && !r.unknown[rec.NQN] && len(r.unknown) >= r.cfg.MaxEntries {
		return usage{}, fmt.Errorf("%w: the store has failed to write %d records, so %q must wait", nvmetcp.ErrNoResources, len(r.unknown), rec.NQN)
	}
	if r.used.replace(a, both); r.used.most() > r.cfg.MaxEntries {
		r.used.replace(both, a)
		return usage{}, fmt.Errorf("%w: no room for the entries of %q, as MaxEntries is %d, so %q does not fit",
			nvmetcp.ErrNoResources, rec.NQN, r.cfg.MaxEntries, lastAdded(old, rec))
	}
	return both, nil
}

// lastAdded returns the NQN in the last entry that rec has and old lacks.
func lastAdded(old, rec Record) fabrics.NQN {
	if added := subsystems(false).without(rec.Entries, old.Entries); len(added) > 0 {
		return added[len(added)-1].NQN
	}
	if added := hosts.without(rec.Hosts, old.Hosts); len(added) > 0 {
		return added[len(added)-1].Host.NQN
	}
	return rec.NQN
}

func (r *registry) commit(ctx context.Context, m *member, rec Record, reserved usage) error {
	err := r.write(func() error {
		switch {
		case r.cfg.Store == nil:
			return nil
		case rec.size() == 0:
			return r.cfg.Store.Delete(ctx, rec.NQN)
		}
		return r.cfg.Store.Put(ctx, rec)
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.used.replace(reserved, usageOf(m.record))
		r.unknown[m.nqn] = true
		r.writeFailed.Notify()
		return fmt.Errorf("cannot store the record of %q: %w", rec.NQN, err)
	}
	r.used.replace(reserved, usageOf(rec))
	delete(r.unknown, m.nqn)
	old := m.record
	m.record = rec
	r.publish(m)
	if !same(old.Entries, rec.Entries) {
		r.rezoneHosts(m)
	}
	return nil
}

// write makes a change to the store, and records the result for [CDC.Health].
func (r *registry) write(change func() error) error {
	err := hook.Guard(r.cfg.Logger, change)
	if err == nil {
		r.storeFailure.Store(nil)
	} else if !errors.Is(err, context.Canceled) {
		r.storeFailure.Store(&err)
	}
	return err
}

// repair writes each record again whose last write failed, until ctx is done. A failed write
// may have taken effect, and the next CDC would then load a change that this one refused.
func (r *registry) repair(ctx context.Context) {
	unknown := func() map[fabrics.NQN]bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return maps.Clone(r.unknown)
	}
	for {
		if failed := r.writeFailed.Changed(); len(unknown()) == 0 {
			select {
			case <-failed:
			case <-ctx.Done():
			}
		}
		if wait.Sleep(ctx, retryStore) != nil {
			return
		}
		for nqn := range unknown() {
			if r.expireIn(ctx, nqn) != nil {
				break // The store would most likely refuse the others too.
			}
		}
	}
}
