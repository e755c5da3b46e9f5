package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A registry holds the records and knows which contributors are connected. A change
// goes to the store first, and only then into the logs.
type registry struct {
	cfg    *Config
	events *watch.Map[fabrics.NQN, state]
	audit  auditLog
	seen   sightings

	retention    atomic.Int64 // a Duration
	newRetention wait.Signal
	storeFailure atomic.Pointer[error] // of the last write, if that failed

	mu      sync.Mutex
	members map[fabrics.NQN]*member
	peers   map[nvmetcp.Peer][]*member // for which each connection counts
	entries index[fabrics.Entry]
	hosts   index[fabrics.HostEntry]
	used    usage // counts changes that are on their way to the store
	closed  bool

	zones       *zoneIndex                // in force; nil if zoning is off
	originators map[fabrics.NQN]time.Time // the DDCs with zone groups, and when each last disconnected
}

// A state is what watchers know of a member.
type state struct {
	record    Record
	connected bool
}

// equal leaves out the contributors, since a change to them alone is no event.
func (s state) equal(o state) bool {
	s.record.Contributors, o.record.Contributors = nil, nil
	return s.connected == o.connected && s.record.Equal(o.record)
}

// A usage is the room that records take.
type usage struct {
	entries, hosts int
	copies         int // counts an entry once for each contributor
}

// maxCopies is how many contributors may list each entry of a full CDC.
const maxCopies = 16

func usageOf(r Record) usage {
	u := usage{entries: len(r.Entries), hosts: len(r.Hosts)}
	for _, c := range r.Contributors {
		u.copies += c.size()
	}
	return u
}

// replace notes that next takes the place of old.
func (u *usage) replace(old, next usage) {
	*u = usage{u.entries + next.entries - old.entries, u.hosts + next.hosts - old.hosts, u.copies + next.copies - old.copies}
}

func (u usage) most() int { return max(u.entries, u.hosts, (u.copies+maxCopies-1)/maxCopies) }

// load takes the records of the store, and publishes the first logs.
func (r *registry) load(ctx context.Context) (err error) {
	var records []Record
	if r.cfg.Store != nil {
		if records, err = r.cfg.Store.Load(ctx); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, rec := range slices.SortedFunc(slices.Values(records), compareRecords) {
		if err := rec.validate(); err != nil {
			return err
		}
		m := r.member(rec.NQN)
		rec = recordOf(rec.NQN, contributorsOf(rec))
		r.used.replace(usageOf(m.record), usageOf(rec))
		m.record = rec
		r.publish(m)
	}
	if most := r.used.most(); most > r.cfg.MaxEntries {
		return fmt.Errorf("%w: the store holds %d entries; raise MaxEntries, which is %d", nvmetcp.ErrNoResources, most, r.cfg.MaxEntries)
	}
	return nil
}

func compareRecords(a, b Record) int { return cmp.Compare(a.NQN, b.NQN) }

// member returns the member with an NQN, which it makes if need be. The caller
// holds r.mu, as for settle.
func (r *registry) member(nqn fabrics.NQN) *member {
	m := r.members[nqn]
	if m == nil {
		m = &member{nqn: nqn, record: Record{NQN: nqn}, conns: make(map[nvmetcp.Peer][]origin), pulls: make(map[origin]int)}
		r.members[nqn] = m
	}
	return m
}

// settle forgets m if there is nothing to remember.
func (r *registry) settle(m *member) {
	if m.users+m.record.size() == 0 && !m.isConnected() {
		delete(r.members, m.nqn)
	}
}

// hold returns the member with an NQN, which lasts until release is called.
func (r *registry) hold(nqn fabrics.NQN) (m *member, release func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m = r.member(nqn)
	m.users++
	return m, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		m.users--
		r.settle(m)
	}
}

// state returns that of an NQN, whose record may be empty. It is shared.
func (r *registry) state(nqn fabrics.NQN) state {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m := r.members[nqn]; m != nil {
		return state{m.record, m.isConnected()}
	}
	return state{record: Record{NQN: nqn}}
}

func (r *registry) record(nqn fabrics.NQN) Record { return r.state(nqn).record }

// records returns all that are not empty, in order. They are shared.
func (r *registry) records() []Record {
	r.mu.Lock()
	records := make([]Record, 0, len(r.members))
	for _, m := range r.members {
		if m.record.size() > 0 {
			records = append(records, m.record)
		}
	}
	r.mu.Unlock()
	slices.SortFunc(records, compareRecords)
	return records
}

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

// changeLocked also returns the record that it gave to the store, if any.
func (r *registry) changeLocked(ctx context.Context, m *member, e edit) (stored *Record, err error) {
	if err := m.changing.Lock(ctx); err != nil {
		return nil, err
	}
	defer m.changing.Unlock()
	r.mu.Lock()
	old, connected := m.record, make(map[origin]bool, len(m.parts))
	for o, p := range m.parts {
		connected[o] = p.entries.connected
	}
	r.mu.Unlock()

	all, err := e.apply(old.Contributors, func(o origin) bool { return connected[o] })
	if err != nil {
		return nil, err
	}
	if rec := recordOf(m.nqn, all); !rec.Equal(old) || m.uncertain {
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

// reserve holds room for both records, until it is known which one stays.
func (r *registry) reserve(old, rec Record) (usage, error) {
	if rec.size() > max(r.cfg.MaxRecordEntries, old.size()) {
		return usage{}, fmt.Errorf("%w: %d entries for %q, and MaxRecordEntries is %d, so %q does not fit",
			nvmetcp.ErrNoResources, rec.size(), rec.NQN, r.cfg.MaxRecordEntries, lastAdded(old, rec))
	}
	a, b := usageOf(old), usageOf(rec)
	both := usage{max(a.entries, b.entries), max(a.hosts, b.hosts), max(a.copies, b.copies)}
	r.mu.Lock()
	defer r.mu.Unlock()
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
	m.uncertain = err != nil
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.used.replace(reserved, usageOf(m.record))
		return fmt.Errorf("cannot store the record of %q: %w", rec.NQN, err)
	}
	r.used.replace(reserved, usageOf(rec))
	old := m.record
	m.record = rec
	r.publish(m)
	if !same(old.Entries, rec.Entries) {
		r.rezoneHosts(m)
	}
	return nil
}

// write makes a change to the store, and remembers how that went.
func (r *registry) write(change func() error) error {
	err := hook.Guard(r.cfg.Logger, change)
	if err == nil {
		r.storeFailure.Store(nil)
	} else if !errors.Is(err, context.Canceled) {
		r.storeFailure.Store(&err)
	}
	return err
}

// report passes on a failure that does not end the CDC.
func (r *registry) report(err error) {
	r.audit.add(AuditFailure, nvmetcp.Peer{}, "%v", err)
	r.tell(err)
}

// tell is report for what the audit log has by other means.
func (r *registry) tell(err error) {
	r.cfg.Logger.Warn("cdc", "err", err)
	r.events.Report(fmt.Errorf("cdc: %w", err))
}

// freeze keeps the logs as they are.
func (r *registry) freeze() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
}
