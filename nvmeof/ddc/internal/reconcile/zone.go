package reconcile

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// This file has the rules for the offers that need a zone (§8.3.2.3.8.2).
//
//   - An entry is registered only while the CDC is known to have its zone.
//   - It stays in the group until it has been removed, since a CDC may show to all what
//     is in no zone.
//   - If the CDC has no zoning or denies us, the entries go. After any other failure they
//     stay, because the active group still hides them and hosts would drop the paths.

// rezone is the pause after a failure to read or change the group.
var rezone = wait.Backoff{First: 200 * time.Millisecond, Limit: 30 * time.Second}

// zones is what a record knows of our zone group at its CDC.
type zones struct {
	offered group // the zones of the offers
	wanted  group // and those of the entries that the CDC may still hold
	unshown bool  // with Pull, some offered entries are not in our log yet
	planned bool  // the fields above are up to date

	held        group // as it was last read or written
	known       bool  // the CDC is known to still have that group
	written     bool  // the group was written on this connection, so the CDC closes it at a change
	off         bool  // the CDC takes no zones from us
	invalidated bool  // held became unknown after the command in flight was sent
	settled     bool  // the CDC has answered since [State.RecheckZones]
}

// markZonesUnknown schedules another reading of the group.
func (r *Record) markZonesUnknown() {
	r.zones.known, r.zones.invalidated, r.sorted = false, true, time.Time{}
}

// planZones works out the group that the CDC should have. It is the same for all peers.
func (r *Record) planZones() {
	s, z := r.s, &r.zones
	if z.planned || !s.Zoning {
		return
	}
	var links []string
	peers := r.peers()
	for _, p := range peers {
		links = append(links, p.links...)
	}
	z.offered, z.planned = make(group), true
	for k := range s.offers {
		if !k.Addr.Addr().IsUnspecified() {
			s.zone(z.offered, k, k, func(o Offer) bool { return o.IsOn(links) })
		}
	}
	z.wanted, z.unshown = maps.Clone(z.offered), false
	for m := range z.offered {
		z.unshown = z.unshown || s.Pull && r.nqn != "" && !s.shown[r.nqn][m]
	}
	keep := func(e fabrics.Entry) {
		k, m := endpoint.KeyOf(e), memberOf(e)
		if z.wanted[m] != nil || z.held[m] == nil || slices.ContainsFunc(s.offers[k], func(o Offer) bool { return o.Hosts == nil && !s.withdrawn && o.IsOn(links) }) {
			return
		}
		// An entry in its grace period gets the hosts of the offer to which it may belong.
		for _, of := range []endpoint.Key{k, wildcardOf(k)} {
			s.zone(z.wanted, k, of, func(Offer) bool { return true })
		}
		if z.wanted[m] == nil {
			z.wanted[m] = z.held[m]
		}
	}
	for _, c := range r.inFlight() {
		for _, e := range c.Entries {
			keep(e)
		}
	}
	for _, p := range peers {
		for _, h := range p.held {
			if !h.relayed {
				keep(h.entry)
			}
		}
	}
	if r.unread && !slices.ContainsFunc(peers, func(p *Record) bool { return p.up && !p.unread }) { // The CDC may hold any entry.
		for m, hosts := range z.held {
			if z.wanted[m] == nil {
				z.wanted[m] = hosts
			}
		}
	}
}

// zone adds to g, for the entry with key k, the hosts of those offers with key of that pass a test.
func (s *State) zone(g group, k, of endpoint.Key, test func(Offer) bool) {
	for _, o := range s.offers[of] {
		if o.Entry.Addr = k.Addr; o.Hosts != nil && !s.withdrawn && test(o) {
			g.add(memberOf(o.Entry), o.Hosts)
		}
	}
}

// covers reports whether the CDC is known to show m only to the hosts of its offer.
func (z *zones) covers(m zoning.Member) bool {
	return z.known && !z.off && z.held[m] != nil && !slices.ContainsFunc(z.held[m], func(host fabrics.NQN) bool {
		_, permitted := slices.BinarySearch(z.offered[m], host)
		return !permitted
	})
}

// mayGive reports whether the CDC may be given an offer now.
func (r *Record) mayGive(o Offer) bool {
	if r.s.Pull {
		return o.Hosts == nil || r.s.shown[r.nqn].Has(o.Entry)
	}
	return o.Hosts == nil || r.zones.covers(memberOf(o.Entry))
}

// zoneOp returns what is to be done about the group, or None.
func (r *Record) zoneOp() Op {
	op := r.groupOp()
	if op == None && r.zones.unshown && !r.zones.off {
		return ReadZones // An entry is offered again before its old zone was removed.
	}
	return op
}

// groupOp returns what it takes for the CDC to have the wanted group.
func (r *Record) groupOp() Op {
	r.planZones()
	switch z := &r.zones; {
	case !r.s.Zoning, r.links == nil, z.off && len(z.offered)+len(z.held) == 0:
		return None
	case !z.known:
		return ReadZones
	case !z.wanted.equal(z.held) || !z.written && len(z.wanted) > 0:
		return SetZones
	}
	return None
}

// Zoned reports whether the connection must stay open, because the CDC signals a change to
// the group by closing it.
func (r *Record) Zoned() bool { return len(r.zones.wanted) > 0 }

func (r *Record) sendZones(op Op) Command {
	r.send(op, nil)
	if r.zones.invalidated = false; op == SetZones {
		r.sent.group, r.sent.Zones = r.zones.wanted, r.zones.wanted.zones()
	}
	return r.sent.Command
}

// LearnZones takes what a ReadZones has found, before [Record.Done].
func (r *Record) LearnZones(zones []zoning.Zone) { r.zones.held = groupOf(zones) }

// zonesDone takes the result of a command about the group.
func (r *Record) zonesDone(now time.Time, c sent, err error) {
	z, t := &r.zones, &r.tries[SetZones]
	if errors.Is(err, zoning.ErrNotFound) && len(c.group) == 0 {
		z.held, err = nil, nil
	} else if err == nil && r.s.Pull && r.nqn == "" && len(c.group) > 0 {
		err = fmt.Errorf("%w: a CDC without a unique NQN cannot be told from a host when it pulls", errors.ErrUnsupported)
	}
	absent := errors.Is(err, zoning.ErrDisabled) || errors.Is(err, errors.ErrUnsupported)
	final := true // An immediate retry would get the same answer.
	switch {
	case err == nil && c.Op == ReadZones:
		z.known, final = !z.invalidated, false
	case err == nil:
		z.held, z.known, z.written = c.group, !z.invalidated, true
		r.setOff(false)
		r.invalidatePeerZones(c)
	case absent || errors.Is(err, nvmetcp.ErrDenied):
		if z.known, z.written = false, false; absent || len(c.group) == 0 {
			z.held = nil
		}
		r.setOff(true)
	case errors.Is(err, zoning.ErrLocked):
		z.known, final = false, false
	case IsRefusal(err) || errors.Is(err, fabrics.ErrInvalid):
		final = c.Op == SetZones
	default:
		if z.known, final = false, false; c.Op == SetZones {
			c.until = now.Add(gracePeriod)
			r.s.late = append(r.s.late, c)
		}
	}
	r.changeAll()
	if (final || r.groupOp() == None) && !z.invalidated {
		z.settled = true
		r.show()
	}
	if err == nil {
		return // Next forgets the failures once nothing is left to do.
	}
	t.failures++
	if t.at = now; !c.outdated {
		t.at = now.Add(rezone.After(t.failures))
	}
	if !errors.Is(err, zoning.ErrLocked) || t.failures > 2 { // The lock is most often our own, on another link.
		t.err, r.failed = fmt.Errorf("zones for %d restricted entries are not in force: %w", len(z.offered), err), true
	}
}

// setOff notes whether the CDC takes zones, on all of its links.
func (r *Record) setOff(off bool) {
	for _, p := range r.peers() {
		if (p == r || r.nqn != "") && p.zones.off != off {
			p.zones.off, p.zones.written = off, p.zones.written && !off
			p.changeAll()
		}
	}
}

// invalidatePeerZones tells the other peers that c has replaced the group.
func (r *Record) invalidatePeerZones(c sent) {
	for _, p := range r.peers() {
		if p != r && (!p.zones.held.equal(c.group) || p.sent.Op == SetZones) {
			p.markZonesUnknown()
		}
	}
}
