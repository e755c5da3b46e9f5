package cdc

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A member is an NQN that has a record, a connection or a change in progress.
type member struct {
	nqn      fabrics.NQN
	changing wait.Mutex // held throughout a change

	// Guarded by registry.mu.
	record   Record // never modified in place
	parts    map[origin]*part
	conns    map[nvmetcp.Peer][]origin // the origins under which each connection has pushed
	checking map[nvmetcp.Peer]bool     // the connections that have read their own record
	pulls    map[origin]int            // the connections that the CDC has made
	users    int                       // the callers that hold the member
	removals int                       // counts the changes that an earlier pull's log would undo
	reading  int                       // the pulls that are reading or storing a log
	read     wait.Signal               // signals when reading falls to zero
}

// A part is the entries that one contributor has in both logs.
type part struct {
	entries share[fabrics.Entry]
	hosts   share[fabrics.HostEntry]
	lost    time.Time // when the contributor disconnected; zero while it is connected
}

func (m *member) isConnected() bool { return len(m.conns)+len(m.pulls) > 0 }

// connected reports whether a contributor is connected.
//
// A DDC need not register again when it reconnects (§8.3.2.2). So a connection on which
// nothing has been pushed counts for the contributors at its address or, if there are none,
// for all that pushed. The second rule does not apply to a connection that has read its own
// record. Such a DDC does register again from a new address, and until then it may be a
// standby partner.
func (m *member) connected(o origin) bool {
	if o.pulled() || o.static { // The operator's entries are never marked.
		return m.pulls[o] > 0 || o.static
	}
	for p, pushedAs := range m.conns {
		from := p.Remote.Addr()
		if o == (origin{}) || slices.Contains(pushedAs, o) || len(pushedAs) == 0 && (o.addr == from || !m.checking[p] && !m.pushedFrom(from)) {
			return true
		}
	}
	return false
}

func (m *member) pushedFrom(a netip.Addr) bool {
	return slices.ContainsFunc(m.record.Contributors, func(c Contributor) bool { return c.Addr == a })
}

// mayHaveMoved reports whether a contributor may be connected from another address.
// Its subsystems must not expire then.
func (m *member) mayHaveMoved(o origin) bool {
	for _, pushedAs := range m.conns {
		if slices.ContainsFunc(pushedAs, o.sibling) {
			return true
		}
	}
	return false
}

// join records that a peer is connected as an NQN, with the origins under which it pushes.
func (r *registry) join(nqn fabrics.NQN, p nvmetcp.Peer, as ...origin) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.member(nqn)
	pushedAs, known := m.conns[p]
	if known && (len(as) == 0 || slices.Contains(pushedAs, as[0]) || len(pushedAs) == maxContributors) {
		return
	}
	if !known {
		if r.peers[p] = append(r.peers[p], m); nqn != p.Host.NQN {
			r.rezoneHosts(m)
		}
	}
	m.conns[p] = append(pushedAs, as...)
	r.publish(m)
}

// check records that a peer reads its own record. The caller holds r.mu.
func (r *registry) check(m *member, p nvmetcp.Peer) {
	if pushedAs, known := m.conns[p]; !known || len(pushedAs) > 0 || m.checking[p] {
		return
	}
	if m.checking == nil {
		m.checking = make(map[nvmetcp.Peer]bool)
	}
	m.checking[p] = true
	r.publish(m)
}

// leave notes that a peer's connection has ended.
func (r *registry) leave(p nvmetcp.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.peers[p] {
		r.seen.see(Endpoint{NQN: m.nqn}, netip.Addr{})
		delete(m.conns, p)
		delete(m.checking, p)
		if _, ok := r.originators[m.nqn]; ok {
			r.originators[m.nqn] = time.Now()
		}
		r.publish(m)
	}
	delete(r.peers, p)
}

// pulling notes that the CDC is connected to a DDC, until done is called.
func (r *registry) pulling(nqn fabrics.NQN, o origin) (done func()) {
	count := func(delta int) {
		r.mu.Lock()
		defer r.mu.Unlock()
		m := r.member(nqn)
		r.seen.see(Endpoint{NQN: nqn}, o.addr)
		if m.pulls[o] += delta; m.pulls[o] == 0 {
			delete(m.pulls, o)
		}
		r.publish(m)
	}
	count(1)
	return func() { count(-1) }
}

// publish brings the logs and the watchers up to date with m. The caller holds r.mu.
func (r *registry) publish(m *member) {
	if r.closed {
		return // the CDC is closing, which must not look like its peers disconnecting
	}
	parts := make(map[origin]*part, len(m.record.Contributors))
	for _, c := range m.record.Contributors {
		o := c.origin()
		p := m.parts[o]
		if delete(m.parts, o); p == nil {
			p = new(part)
		}
		parts[o] = p
		by := claim{m.nqn, m.connected(o)}
		r.entries.set(&p.entries, c.Entries, by)
		r.hosts.set(&p.hosts, c.Hosts, by)
		if by.connected || len(c.Entries) > 0 && m.mayHaveMoved(o) {
			p.lost = time.Time{}
		} else if p.lost.IsZero() {
			p.lost = time.Now()
		}
	}
	for _, p := range m.parts {
		r.entries.set(&p.entries, nil, claim{})
		r.hosts.set(&p.hosts, nil, claim{})
	}
	m.parts = parts
	r.entries.flush()
	r.hosts.flush()
	if m.record.size() > 0 {
		r.events.Set(m.nqn, state{m.record, m.isConnected()})
	} else {
		r.events.Delete(m.nqn)
	}
	r.dropIfUnused(m)
}
