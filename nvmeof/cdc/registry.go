package cdc

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A registry holds the records and knows whose owners are connected. A change
// goes to the store first, and only then into the logs.
type registry struct {
	cfg    *Config
	server *nvmetcp.Server
	events *watch.Map[fabrics.NQN, state]

	publishing sync.Mutex // orders the changes to the server's logs

	// What was last published of each log that has a filter. Guarded by publishing.
	entries page[fabrics.Entry]
	hosts   page[fabrics.HostEntry]

	mu      sync.Mutex
	members []*member // by NQN
	used    usage     // counts changes that are on their way to the store
	stale   struct{ entries, hosts bool }
	closed  bool
}

// A member is an NQN that has a record, a connection or a change in progress.
type member struct {
	nqn  fabrics.NQN
	turn chan struct{} // held throughout a change

	// doubtful says that a write failed, so the store may hold either record. It
	// belongs to the holder of turn.
	doubtful bool

	// Guarded by registry.mu.
	record   Record // never modified in place
	conns    int
	changers int
	silent   time.Time // since when conns has been zero
}

// A state is what watchers know of a member.
type state struct {
	record    Record
	connected bool
}

func (s state) equal(o state) bool { return s.connected == o.connected && s.record.Equal(o.record) }

type usage struct{ entries, hosts int }

// load takes the records of the store, and publishes the first logs.
func (r *registry) load(ctx context.Context) (err error) {
	var records []Record
	if r.cfg.Store != nil {
		if records, err = r.cfg.Store.Load(ctx); err != nil {
			return err
		}
	}
	r.mu.Lock()
	r.stale.entries, r.stale.hosts = true, true
	for _, rec := range records {
		err = cmp.Or(err, rec.validate())
		m := r.member(rec.NQN)
		r.count(m.record, rec)
		r.set(m, rec)
	}
	if most := max(r.used.entries, r.used.hosts); most > r.cfg.MaxEntries {
		err = fmt.Errorf("%w: the store holds %d entries; raise MaxEntries, which is %d", nvmetcp.ErrNoResources, most, r.cfg.MaxEntries)
	}
	r.mu.Unlock()
	if err == nil {
		r.publish()
	}
	return err
}

func (r *registry) find(nqn fabrics.NQN) (int, bool) {
	return slices.BinarySearchFunc(r.members, nqn, func(m *member, nqn fabrics.NQN) int { return cmp.Compare(m.nqn, nqn) })
}

// member returns the member with an NQN, which it makes if need be. The caller
// holds r.mu, as for find, count, set and settle.
func (r *registry) member(nqn fabrics.NQN) *member {
	i, ok := r.find(nqn)
	if !ok {
		m := &member{nqn: nqn, turn: make(chan struct{}, 1), record: Record{NQN: nqn}, silent: time.Now()}
		r.members = slices.Insert(r.members, i, m)
	}
	return r.members[i]
}

// count notes that rec takes the place of old.
func (r *registry) count(old, rec Record) {
	r.used.entries += len(rec.Entries) - len(old.Entries)
	r.used.hosts += len(rec.Hosts) - len(old.Hosts)
}

// set gives m a record, or notes that its connections have come or gone.
func (r *registry) set(m *member, rec Record) {
	r.stale.entries = r.stale.entries || len(m.record.Entries)+len(rec.Entries) > 0
	r.stale.hosts = r.stale.hosts || len(m.record.Hosts)+len(rec.Hosts) > 0
	if m.record = rec; rec.size() > 0 {
		r.events.Set(m.nqn, state{rec, m.conns > 0})
	} else {
		r.events.Delete(m.nqn)
	}
	r.settle(m)
}

// settle forgets m if there is nothing to remember.
func (r *registry) settle(m *member) {
	if i, ok := r.find(m.nqn); ok && m.conns+m.changers+m.record.size() == 0 {
		r.members = slices.Delete(r.members, i, i+1)
	}
}

// record returns the record of an NQN, which may be empty. It is shared.
func (r *registry) record(nqn fabrics.NQN) Record {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i, ok := r.find(nqn); ok {
		return r.members[i].record
	}
	return Record{NQN: nqn}
}

func (r *registry) connected(nqn fabrics.NQN) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	i, ok := r.find(nqn)
	return ok && r.members[i].conns > 0
}

// connect counts a connection with an NQN that has begun (1) or ended (-1).
func (r *registry) connect(nqn fabrics.NQN, delta int) {
	r.mu.Lock()
	m := r.member(nqn)
	was := m.conns > 0
	m.conns += delta
	changed := was != (m.conns > 0) && !r.closed
	if changed {
		m.silent = time.Now()
		r.set(m, m.record)
		changed = m.record.size() > 0
	}
	r.mu.Unlock()
	if changed {
		r.publish()
	}
}

// change replaces the record of an NQN with what edit makes of it. Changes to one
// record take turns, and edit must not modify the old one. When change returns
// nil, the result is in the store and in the logs.
func (r *registry) change(ctx context.Context, nqn fabrics.NQN, edit func(Record) (Record, error)) error {
	return r.changeThen(ctx, nqn, edit, func() {})
}

// changeThen is change, and calls then if it succeeds, before the next turn.
func (r *registry) changeThen(ctx context.Context, nqn fabrics.NQN, edit func(Record) (Record, error), then func()) error {
	r.mu.Lock()
	m := r.member(nqn)
	m.changers++
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		m.changers--
		r.settle(m)
	}()
	select {
	case m.turn <- struct{}{}:
		defer func() { <-m.turn }()
	case <-ctx.Done():
	}
	if ctx.Err() != nil { // even with the turn, whose last holder may have been Forget
		return ctx.Err()
	}

	old := r.record(nqn)
	rec, err := edit(old)
	if err != nil {
		return err
	}
	if rec.NQN = nqn; len(rec.Entries) == 0 {
		rec.Pull = PullRequest{}
	}
	if !rec.Equal(old) || m.doubtful {
		if err := r.commit(ctx, m, old, rec); err != nil {
			return err
		}
	}
	then()
	return nil
}

func (r *registry) commit(ctx context.Context, m *member, old, rec Record) error {
	// Room is held for both records until it is known which one stays.
	both := Record{Entries: longer(old.Entries, rec.Entries), Hosts: longer(old.Hosts, rec.Hosts)}
	if err := r.reserve(old, rec, both); err != nil {
		return err
	}
	err := r.save(ctx, rec)
	m.doubtful = err != nil
	r.mu.Lock()
	if err != nil {
		r.count(both, old)
		r.mu.Unlock()
		r.report(err)
		return err
	}
	r.count(both, rec)
	r.set(m, rec)
	r.mu.Unlock()
	r.publish()
	r.cfg.Logger.Info("record changed", "nqn", rec.NQN, "entries", len(rec.Entries), "hosts", len(rec.Hosts))
	return nil
}

func longer[E any](a, b []E) []E {
	if len(a) > len(b) {
		return a
	}
	return b
}

func (r *registry) reserve(old, rec, both Record) error {
	if rec.size() > max(r.cfg.MaxRecordEntries, old.size()) {
		return fmt.Errorf("%w: %d entries for %q, and MaxRecordEntries is %d", nvmetcp.ErrNoResources, rec.size(), rec.NQN, r.cfg.MaxRecordEntries)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.count(old, both); max(r.used.entries, r.used.hosts) > r.cfg.MaxEntries {
		r.count(both, old)
		return fmt.Errorf("%w: no room for the entries of %q, as MaxEntries is %d", nvmetcp.ErrNoResources, rec.NQN, r.cfg.MaxEntries)
	}
	return nil
}

func (r *registry) save(ctx context.Context, rec Record) (err error) {
	switch {
	case r.cfg.Store == nil:
	case rec.size() == 0:
		err = r.cfg.Store.Delete(ctx, rec.NQN)
	default:
		err = r.cfg.Store.Put(ctx, rec)
	}
	if err != nil {
		return fmt.Errorf("cannot store the record of %q: %w", rec.NQN, err)
	}
	return nil
}

// report passes on a failure that does not end the CDC.
func (r *registry) report(err error) {
	r.cfg.Logger.Warn("cdc", "err", err)
	r.events.Report(fmt.Errorf("cdc: %w", err))
}

// freeze keeps the CDC's own end from being taken for its peers' silence.
func (r *registry) freeze() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
}
