package host

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// maxDepth is the longest chain of referrals that is followed.
const maxDepth = 8

// A listing is a path and the sources behind Path.Sources.
type listing struct {
	Path
	by []sourceID
}

// A candidate is a controller that should be followed if there is room.
type candidate struct {
	id    sourceID
	lead  lead
	depth int
}

// merge derives the sources and paths afresh from the static addresses, the
// adverts and the logs. Since it walks outwards from the first two, a ring of
// referrals cannot keep itself alive. It returns the time until it is due again.
func (v *View) merge(ctx context.Context) time.Duration {
	v.mu.Lock()
	queue, due := v.roots()
	listed, current := make(map[PathID]listing), make(map[sourceID]time.Time)
	crowded := false
	for i := 0; i < len(queue); i++ {
		c := queue[i]
		if _, seen := current[c.id]; seen {
			continue
		}
		if crowded = len(current) == v.cfg.MaxSources; crowded {
			break
		}
		s := v.follow(ctx, c)
		from := s.describe()
		if current[c.id] = (time.Time{}); from.Reachable {
			current[c.id] = s.session.began
		}
		for _, e := range s.entries() {
			switch {
			case e.Kind == fabrics.Subsystem && e.NQN != fabrics.DiscoveryNQN:
				list(listed, e, from, c.id)
			case e.Kind == fabrics.Referral && !v.cfg.NoReferrals && c.depth < maxDepth && followable(e, from):
				queue = append(queue, direct(Referred, Address{e.Transport, e.Addr, e.NQN}, from, c.depth+1))
			}
		}
	}
	for id, s := range v.sources {
		if _, ok := current[id]; !ok {
			s.cancel()
			delete(v.sources, id)
		}
	}
	before := v.listed
	v.listed, v.current = listed, current
	v.mu.Unlock()

	for _, id := range slices.SortedFunc(maps.Keys(listed), PathID.compare) {
		v.paths.set(id, listed[id].Path)
	}
	for id := range before {
		if _, ok := listed[id]; !ok {
			v.paths.delete(id)
		}
	}
	if !crowded {
		v.paths.clear(subject{})
	} else {
		v.raise(subject{}, fmt.Errorf("host: following only %d discovery controllers; raise MaxSources for more", v.cfg.MaxSources))
	}
	return due
}

// roots returns the static and advertised controllers, and the time until the
// next withdrawn one expires.
func (v *View) roots() ([]candidate, time.Duration) {
	var roots []candidate
	for _, a := range v.cfg.Static {
		roots = append(roots, direct(Static, a, Source{}, 0))
	}
	due := forever
	byAge := func(a, b sourceID) int { return v.adverts[a].order - v.adverts[b].order }
	for _, id := range slices.SortedFunc(maps.Keys(v.adverts), byAge) {
		a := v.adverts[id]
		if a.withdrawn {
			left := time.Until(a.expires)
			if left <= 0 {
				delete(v.adverts, id)
				continue
			}
			due = min(due, left)
		}
		roots = append(roots, candidate{id: id, lead: a.lead})
	}
	return roots, due
}

// direct returns the candidate for a controller that is known by its address.
func direct(origin Origin, a Address, from Source, depth int) candidate {
	return candidate{
		id:    sourceID{origin: origin, at: endpointOf(a.Transport, a.Addr)},
		lead:  lead{link: from.Link, domain: from.Domain, transport: a.Transport, nqn: a.NQN, addrs: []netip.AddrPort{a.Addr}},
		depth: depth,
	}
}

// followable refuses a referral to the controller itself, one that we could
// follow only in the clear, and one from afar to this machine's loopback.
func followable(e fabrics.Entry, from Source) bool {
	return endpointOf(e.Transport, e.Addr) != endpointOf(from.Transport, from.Addr) &&
		!e.NeedsSecureChannel() &&
		(!e.Addr.Addr().IsLoopback() || from.Addr.Addr().IsLoopback())
}

// follow returns the running source of a candidate, with its lead up to date.
func (v *View) follow(ctx context.Context, c candidate) *source {
	s := v.sources[c.id]
	if s == nil {
		v.heard++
		s = &source{view: v, id: c.id, order: v.heard, lead: c.lead, changed: newSignal()}
		ctx, s.cancel = context.WithCancel(ctx)
		v.sources[c.id] = s
		v.wg.Go(func() { s.run(ctx) })
	}
	s.update(c.lead)
	return s
}

// list adds one source's entry to the paths.
func list(listed map[PathID]listing, e fabrics.Entry, from Source, by sourceID) {
	id := Path{Entry: e}.ID()
	l, ok := listed[id]
	if !ok {
		l.Entry = e
	}
	// One log must not be able to talk the host out of security.
	if e.SecureChannel == fabrics.Required {
		l.Entry.SecureChannel, l.Entry.Security = fabrics.Required, max(l.Entry.Security, e.Security)
	}
	l.Entry.Authentication = max(l.Entry.Authentication, e.Authentication)
	if !slices.Contains(l.by, by) {
		l.Sources, l.by = append(l.Sources, from), append(l.by, by)
	}
	listed[id] = l
}
