package reconcile

import (
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// Shown is the set of zoned entries that one CDC may pull.
type Shown map[zoning.Member]bool

// Has reports whether e is among them.
func (s Shown) Has(e fabrics.Entry) bool { return s[memberOf(e)] }

// Shown returns a copy of what each CDC may pull, for a new generation of the log.
func (s *State) Shown() map[fabrics.NQN]Shown {
	all := make(map[fabrics.NQN]Shown, len(s.shown))
	for nqn, shown := range s.shown {
		all[nqn] = maps.Clone(shown)
	}
	return all
}

// Stale reports whether the log needs a new generation, as it may after [Record.Done].
func (s *State) Stale() bool { return s.offered > s.Generation }

// show decides which zoned entries the CDC may pull, once it has answered about the zones.
// An entry that it has been shown stays for as long as the entry has any zone.
func (r *Record) show() {
	s, z := r.s, &r.zones
	next := make(Shown)
	for m := range z.offered {
		if z.covers(m) || !z.off && z.held[m] != nil && s.shown[r.nqn][m] {
			next[m] = true
		}
	}
	if s.Pull && r.nqn != "" && !maps.Equal(next, s.shown[r.nqn]) {
		s.shown[r.nqn], s.offered = next, s.Generation+1
		for _, p := range r.peers() {
			p.changeAll()
		}
	}
}

// reshow applies a change to the offers with one key. An entry that was open to all hosts
// stays in the log while its zone is being made. A new entry waits for its zone.
func (s *State) reshow(old, offers []Offer) {
	zoned := slices.ContainsFunc(offers, func(o Offer) bool { return o.Hosts != nil })
	for _, r := range s.records {
		for _, o := range old {
			switch shown := s.shown[r.nqn]; {
			case !zoned:
				delete(shown, memberOf(o.Entry))
			case o.Hosts == nil && s.Pull && r.nqn != "" && !r.zones.off:
				if shown == nil {
					s.shown[r.nqn] = make(Shown)
				}
				s.shown[r.nqn][memberOf(o.Entry)] = true
			}
		}
	}
}

// DiscoveredSince returns when the CDC with a unique NQN was first discovered, or zero.
func (s *State) DiscoveredSince(nqn fabrics.NQN) (first time.Time) {
	for _, r := range s.records {
		if r.nqn == nqn && (first.IsZero() || r.since.Before(first)) {
			first = r.since
		}
	}
	return first
}

// RecheckZones records that a CDC has connected to pull. It may have restarted and lost the
// zones, so the caller keeps it waiting until [State.ZonesSettled]. Showing it the zoned
// entries could reveal them to all hosts, and hiding them would remove them.
func (s *State) RecheckZones(nqn fabrics.NQN) {
	for _, r := range s.records {
		if r.nqn == nqn && s.Zoning {
			r.markZonesUnknown()
			r.zones.settled, r.tries[SetZones].at = false, time.Time{}
		}
	}
}

// ZonesSettled reports whether it is known what the CDC may pull.
func (s *State) ZonesSettled(nqn fabrics.NQN) bool {
	return slices.ContainsFunc(s.records, func(r *Record) bool {
		r.planZones()
		return r.nqn == nqn && (r.zones.settled || len(r.zones.offered) == 0)
	})
}
