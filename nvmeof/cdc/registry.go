package cdc

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A registry holds the records and knows which contributors are connected. A change
// goes to the store first, and only then into the logs.
type registry struct {
	cfg    *Config
	events *watch.Map[fabrics.NQN, state]
	audit  auditLog
	seen   endpointHistory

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

	// unknown has the NQNs whose last write failed, so that the store may hold either record.
	unknown     map[fabrics.NQN]bool
	writeFailed wait.Signal

	zones       *zoneIndex                // active; nil if zoning is off
	originators map[fabrics.NQN]time.Time // the DDCs with zone groups, and when each last disconnected
}

// A state is what watchers are told about a member.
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

// member returns the member with an NQN, which it makes if need be. The caller holds r.mu.
func (r *registry) member(nqn fabrics.NQN) *member {
	m := r.members[nqn]
	if m == nil {
		m = &member{nqn: nqn, record: Record{NQN: nqn}, conns: make(map[nvmetcp.Peer][]origin), pulls: make(map[origin]int)}
		r.members[nqn] = m
	}
	return m
}

// dropIfUnused forgets m if it has no record, connection or user. The caller holds r.mu.
func (r *registry) dropIfUnused(m *member) {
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
		r.dropIfUnused(m)
	}
}

// state returns the state of an NQN, whose record may be empty. The caller must not modify it.
func (r *registry) state(nqn fabrics.NQN) state {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m := r.members[nqn]; m != nil {
		return state{m.record, m.isConnected()}
	}
	return state{record: Record{NQN: nqn}}
}

func (r *registry) record(nqn fabrics.NQN) Record { return r.state(nqn).record }

// records returns all the records that are not empty, in order. The caller must not modify them.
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

// report passes on a failure that does not end the CDC.
func (r *registry) report(err error) {
	r.audit.add(AuditFailure, nvmetcp.Peer{}, "%v", err)
	r.reportAudited(err)
}

// reportAudited is like report, for a failure that is already in the audit log.
func (r *registry) reportAudited(err error) {
	r.cfg.Logger.Warn("cdc", "err", err)
	r.events.Report(fmt.Errorf("cdc: %w", err))
}

// freeze keeps the logs as they are.
func (r *registry) freeze() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
}
