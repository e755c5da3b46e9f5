package host

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// maxDepth is the longest chain of referrals that is followed.
const maxDepth = 8

// A listing is a path and the sources behind Path.Sources.
type listing struct {
	Path
	by []sourceID
}

// A reachability says since when, and at which address, a source has been reachable. It is zero
// for a source without a current log.
type reachability struct {
	since time.Time
	addr  netip.AddrPort
}

// A merger holds what one merge has found so far.
type merger struct {
	listed  map[PathID]listing
	current map[sourceID]reachability
	room    int                    // what is left of Config.MaxPaths
	ranks   map[*session]int64     // of the first source of each
	kept    map[*session]bool      // those whose log has room
	refused map[*source]connParams // those for whose log there is none
	partial bool                   // some log is left out
}

// merge derives the sources and paths afresh from the static addresses, the adverts and the
// logs. It starts from the first two and follows the referrals, so a ring of referrals
// cannot keep itself alive. It works in order of precedence, so only the last sources are
// left without room. It returns the time until the next merge is due.
func (v *View) merge(ctx context.Context) time.Duration {
	m := &merger{
		listed: make(map[PathID]listing), current: make(map[sourceID]reachability), room: v.cfg.MaxPaths,
		ranks: make(map[*session]int64), kept: make(map[*session]bool), refused: make(map[*source]connParams),
	}
	v.mu.Lock()
	queue, due := v.roots()
	for c, ok := queue.take(); ok; c, ok = queue.take() {
		s := v.follow(ctx, c)
		m.admit(s)
		m.partial = m.partial || s.leftOut
		from := s.describe()
		if m.current[c.id] = (reachability{}); from.Reachable {
			m.current[c.id] = reachability{s.session.began, from.Addr}
		}
		pins := v.links.Pins(from.Link)
		for e := range s.entries() {
			switch {
			case e.Kind == fabrics.Subsystem && e.NQN != fabrics.DiscoveryNQN:
				m.list(Path{Entry: e, Link: c.connParams.routeTo(pins, e.Transport, e.Addr).link}, from, c.id)
			case e.Kind == fabrics.Referral && !v.cfg.NoReferrals && c.depth < maxDepth && followable(e, from):
				queue.add(v.referral(c, pins, e))
			}
		}
	}
	for id, s := range v.sources {
		_, stays := m.current[id]
		if _, refused := m.refused[s]; !refused {
			v.paths.clear(subject{topic: pathLimit, source: s})
		}
		if stays && s.session != nil && !m.kept[s.session] {
			s.session.log, s.session.dropped = nil, true
		}
		if !stays {
			s.cancel()
			delete(v.sources, id)
		}
	}
	before := v.listed
	v.listed, v.current, v.partial = m.listed, m.current, m.partial || queue.crowded
	v.mu.Unlock()

	for _, id := range slices.SortedFunc(maps.Keys(m.listed), PathID.compare) {
		v.paths.set(id, m.listed[id].Path)
	}
	for id := range before {
		if _, ok := m.listed[id]; !ok {
			v.paths.delete(id)
		}
	}
	for s, l := range m.refused {
		v.raise(subject{topic: pathLimit, source: s}, fmt.Errorf("host: discovery controller %v: %w, to keep within %d paths; raise MaxPaths, or refuse strangers in Accept",
			l, errLeftOut, v.cfg.MaxPaths))
	}
	if queue.crowded {
		v.raise(subject{topic: sourceLimit}, fmt.Errorf("host: %w: following only %d discovery controllers; raise MaxSources, or refuse strangers in Accept",
			nvmetcp.ErrNoResources, v.cfg.MaxSources))
	} else {
		v.paths.clear(subject{topic: sourceLimit})
	}
	return due
}

// admit gives s the next rank, and keeps its log if there is room for all of it. A part of
// a log would look as if the controller had removed the rest.
func (m *merger) admit(s *source) {
	rank, session := int64(len(m.current)), s.session
	if session == nil {
		s.rank.Store(rank)
		return
	}
	// A shared log is read with the rank of the first source that shares it.
	if _, shared := m.ranks[session]; !shared {
		m.ranks[session] = rank
	}
	s.rank.Store(m.ranks[session])
	fits := session.weight <= m.room
	if s.leftOut = !fits || session.dropped; !fits {
		m.refused[s] = s.connParams
		return
	}
	m.room -= session.weight
	if session.dropped {
		session.end() // to read it again
	} else {
		m.kept[session] = true
	}
}

// weigh returns how many paths a log counts as: one for each entry, and one for
// each KiB that the attributes of an entry take up.
func weigh(log []fabrics.Entry) int {
	const attributeSize = 40 // the struct, and the padding of its value
	n := len(log)
	for _, e := range log {
		size := 0
		for _, a := range e.Attributes {
			size += attributeSize + len(a.Value)
		}
		n += size >> 10
	}
	return n
}

// followable refuses a referral to the controller itself, one that needs a secure channel,
// and one from another machine to this machine's loopback.
func followable(e fabrics.Entry, from Source) bool {
	return endpointOf(e.Transport, e.Addr) != endpointOf(from.Transport, from.Addr) &&
		!e.NeedsSecureChannel() &&
		(!e.Addr.Addr().IsLoopback() || from.Addr.Addr().IsLoopback())
}

// follow returns the running source of a candidate, with its connection parameters updated.
func (v *View) follow(ctx context.Context, c candidate) *source {
	s := v.sources[c.id]
	if s == nil {
		if c.order == orderLast {
			v.discoveries++
			c.order = v.discoveries
		}
		s = &source{view: v, id: c.id, order: c.order, connParams: c.connParams}
		ctx, s.cancel = context.WithCancel(ctx)
		v.sources[c.id] = s
		v.wg.Go(func() { s.run(ctx) })
	}
	s.update(c.connParams)
	return s
}

// list adds one source's entry to the paths.
func (m *merger) list(p Path, from Source, by sourceID) {
	id, e := p.ID(), p.Entry
	l, ok := m.listed[id]
	if !ok {
		l.Path = p
	}
	// One log must not be able to cancel the security that another requires.
	if e.SecureChannel == fabrics.SecureRequired {
		l.Entry.SecureChannel, l.Entry.Security = fabrics.SecureRequired, max(l.Entry.Security, e.Security)
	}
	l.Entry.Authentication = max(l.Entry.Authentication, e.Authentication)
	if len(l.by) == 0 || l.by[len(l.by)-1] != by { // A log may repeat itself.
		l.Sources, l.by = append(l.Sources, from), append(l.by, by)
	}
	m.listed[id] = l
}
