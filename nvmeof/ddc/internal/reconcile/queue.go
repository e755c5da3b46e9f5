package reconcile

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
)

const (
	// linkGrace is how long the DDC waits to discover a CDC on another working link. It covers
	// five queries of multicast DNS (RFC 6762 §5.2).
	linkGrace = 20 * time.Second

	// graceCheck is how often the entries in the queue inGrace are checked again.
	graceCheck = 5 * time.Second
)

// The queues hold the keys for which the CDC does not have what it should.
const (
	toAdd    = iota // to be registered or, with Pull, corrected by the next pull
	toZone          // to be added, once the CDC has their zones
	toRemove        // ours, and to be de-registered
	toTry           // perhaps ours, so the CDC may refuse to remove them
	inGrace         // stale, unless a link or an address turns up
	numQueues
)

// sort brings the queues up to date.
func (r *Record) sort(now time.Time) {
	s := r.s
	s.expire(now)
	r.relay()
	if len(r.changed) == 0 && !r.sorted.IsZero() && (len(r.queues[inGrace]) == 0 || now.Sub(r.sorted) < graceCheck) {
		return
	}
	if len(r.changed) > 0 {
		r.zones.planned = false
	}
	r.planZones()
	for _, k := range slices.Concat(r.queues[:]...) {
		r.changed[k] = true
	}
	var queues [numQueues][]endpoint.Key
	should, may := r.Links()
	for k := range r.changed {
		want, wanted := r.wanted(k, should)
		_, allowed := r.wanted(k, may)
		q := toRemove
		switch h, held := r.held[k]; {
		case wanted && (!h.confirmed || !h.entry.Equal(want.Entry)):
			if q = toAdd; !r.mayGive(want) {
				q = toZone
			}
		case allowed || !held:
			continue
		case s.Pull && (h.confirmed || !r.exact && !s.withdrawn):
			q = toAdd
		case h.found && !s.withdrawn && r.mayBelong(now, k):
			q = inGrace
		case h.guessed:
			q = toTry
		}
		queues[q] = append(queues[q], k)
	}
	for _, q := range queues {
		slices.SortFunc(q, func(a, b endpoint.Key) int {
			return cmp.Or(s.order[a]-s.order[b], cmp.Compare(a.NQN, b.NQN), a.Addr.Compare(b.Addr))
		})
	}
	r.queues, r.changed, r.sorted = queues, make(map[endpoint.Key]bool), now
}

// relay has the connected peers remove the entries that a disconnected peer cannot. It asks
// them once for each entry.
func (r *Record) relay() {
	peers := r.peers()
	for _, down := range peers {
		if down.up || len(down.changed) == 0 {
			continue
		}
		_, may := r.Links()
		for k := range down.changed {
			h, held := down.held[k]
			if _, allowed := r.wanted(k, may); allowed || !held || h.relayed {
				continue
			}
			for _, p := range peers {
				if _, has := p.held[k]; p.up && !has {
					p.hold(k, heldEntry{entry: h.entry, found: h.found, guessed: h.guessed || r.nqn == ""})
				}
			}
			h.relayed = true
			if down.held[k] = h; r.nqn != "" {
				delete(down.held, k)
			}
		}
		clear(down.changed)
	}
}

// mayBelong reports whether an entry that was found at the CDC may still turn out to be
// wanted. That is so if it is offered on a link where the CDC may yet be discovered, or if
// a wildcard may yet expand to it.
func (r *Record) mayBelong(now time.Time, k endpoint.Key) bool {
	s, age, wildcard := r.s, now.Sub(r.since), wildcardOf(k)
	unsettled := func(link string) bool {
		since, works := s.Machine.WorkingSince(link)
		return !works || now.Sub(since) < linkGrace || slices.ContainsFunc(s.records, func(p *Record) bool {
			return p.links == nil && (p.discoveredOn == link || p.discoveredOn == "") // That CDC has not given its NQN yet.
		})
	}
	return age < machine.Outage && slices.ContainsFunc(slices.Concat(s.offers[k], s.offers[wildcard]), func(o Offer) bool {
		if o.Hosts != nil && r.zones.off {
			return false
		}
		links := o.Links
		if links == nil {
			links = s.Machine.Names()
		}
		return age < linkGrace || slices.ContainsFunc(links, unsettled) ||
			o.Entry.Addr == wildcard.Addr && s.Machine.Lacks(wildcard.Addr.Addr(), o.Links)
	})
}

// wildcardOf returns the key of the wildcard that would stand for k.
func wildcardOf(k endpoint.Key) endpoint.Key {
	unspecified := netip.IPv6Unspecified()
	if k.Addr.Addr().Is4() {
		unspecified = netip.IPv4Unspecified()
	}
	k.Addr = netip.AddrPortFrom(unspecified, k.Addr.Port())
	return k
}
