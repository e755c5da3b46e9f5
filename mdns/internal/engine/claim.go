package engine

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

// maxSets is the most rrsets at a name: TXT and SRV, or A and AAAA, and the NSEC.
const maxSets = 3

// A claim is one unique name on one link, with the records that go with it.
type claim struct {
	// Among 10,000 claims an answer's time goes on cache misses, so all that it
	// needs lies together here, with the rrset that is most asked for.
	sets  []*rrset // at the name, in order of type, so that the NSEC is last
	store [maxSets]*rrset
	types [maxSets]dnssd.RecordType // of sets
	won   bool
	host  *claim // an instance or a reverse name is ready only once its host is won
	first rrset  // the memory of the first rrset that it ever had: the SRV, or a host's addresses

	timer  // its next probe, or the end of probing
	name   *name
	link   *link
	probes int    // sent in this attempt
	mark   uint64 // the query that last named it as a probe

	ptrs         []*rrset // shared records that lead to it, those of subtypes first
	updateCredit Time     // see updateTime

	service *Service     // of an instance
	addrs   []netip.Addr // what it adds to the addresses of its host

	// Of a host.
	dependents bag[*claim]
	addrUsers  map[netip.Addr]int // the zero address stands for the link's own
}

// ready reports whether the claim's records may be sent.
func (c *claim) ready() bool { return c.won && (c.host == nil || c.host.won) }

// set returns the rrset of type t, or nil.
func (c *claim) set(t dnssd.RecordType) *rrset {
	if i := slices.Index(c.types[:len(c.sets)], t); i >= 0 {
		return c.sets[i]
	}
	return nil
}

// sortedClaims returns the link's claims in an order that is always the same.
func (l *link) sortedClaims() []*claim {
	claims := make([]*claim, 0, len(l.claims))
	for _, key := range slices.Sorted(maps.Keys(l.claims)) {
		claims = append(claims, l.claims[key])
	}
	return claims
}

// dependOn makes host, which may be nil, the host of c, and gives it addrs. A
// host has the addresses of all its dependents, and goes with the last of them.
func (c *claim) dependOn(host *claim, addrs []netip.Addr) {
	old, oldAddrs := c.host, c.addrs
	c.host, c.addrs = host, addrs
	changed := host != nil && host.countAddrs(addrs, +1)
	oldChanged := old != nil && old.countAddrs(oldAddrs, -1)
	if host != nil {
		host.dependents.add(c)
		if changed || old == host && oldChanged {
			host.rebuild()
		}
	}
	if old != nil && old != host {
		if old.dependents.remove(c); old.dependents.len() == 0 {
			old.drop()
		} else if oldChanged {
			old.rebuild()
		}
	}
}

// countAddrs adds delta users to each of addrs, and reports whether any address
// came or went.
func (c *claim) countAddrs(addrs []netip.Addr, delta int) bool {
	if c.addrUsers == nil {
		c.addrUsers = make(map[netip.Addr]int)
	}
	before := len(c.addrUsers)
	for _, a := range addrs {
		if c.addrUsers[a] += delta; c.addrUsers[a] == 0 {
			delete(c.addrUsers, a)
		}
	}
	return len(c.addrUsers) != before
}

// records returns what the claim should hold now.
func (c *claim) records() []dnssd.Record {
	switch {
	case c.service != nil:
		return c.service.records(c.link)
	case c.name.kind == reverseName && c.host != nil:
		ptr := dnssd.NewPTR(c.name.current, c.host.name.current)
		ptr.TTL = hostTTL * time.Second
		return []dnssd.Record{ptr}
	}
	var addrs []netip.Addr
	for a := range c.addrUsers {
		if a.IsValid() {
			addrs = append(addrs, a)
			continue
		}
		for _, p := range c.link.Addrs { // all of this link's, and no others (§6.2)
			addrs = append(addrs, p.Addr())
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	var records []dnssd.Record
	for _, a := range slices.Compact(addrs) {
		records = append(records, dnssd.NewAddr(c.name.current, a))
	}
	return records
}

// rebuild brings the claim's rrsets up to date. If it is ready, it announces
// what is new, and says goodbye to what no cache flush will remove (§8.4).
func (c *claim) rebuild() {
	oldStore, oldPtrs := c.store, c.ptrs
	oldSets := oldStore[:len(c.sets)]
	c.store, c.sets, c.ptrs = [maxSets]*rrset{}, c.store[:0], nil
	for _, r := range c.records() {
		if r.Name != c.name.current {
			c.ptrs = append(c.ptrs, c.link.usePTR(r, c))
		} else if n := len(c.sets); n > 0 && c.sets[n-1].typ == r.Type {
			c.sets[n-1].add(r.Data)
		} else {
			c.sets = append(c.sets, c.newSet(r))
		}
	}
	if len(c.sets) > 0 {
		slices.SortFunc(c.sets, func(a, b *rrset) int { return int(a.typ) - int(b.typ) })
		for i, set := range c.sets {
			c.types[i] = set.typ
		}
		types := c.types[:len(c.sets)]
		c.types[len(types)] = dnssd.TypeNSEC
		nsec := dnssd.Record{Type: dnssd.TypeNSEC, TTL: hostTTL * time.Second, Data: dnswire.NSEC(c.name.wire, types)}
		c.sets = append(c.sets, newRRSet(c, c.name.wire, nsec))
	}

	for _, old := range oldSets {
		i := slices.IndexFunc(c.sets, func(set *rrset) bool { return set.typ == old.typ })
		if i >= 0 && slices.Equal(c.sets[i].members, old.members) {
			c.sets[i] = old
			continue
		}
		if i >= 0 {
			c.sets[i].public = old.public // a goodbye is still owed
		}
		c.link.retire(old, i < 0)
		c.name.remember(old, c.link.e.now)
	}
	for _, old := range oldPtrs {
		c.link.releasePTR(old, true)
	}

	if !c.ready() {
		return
	}
	at := Never
	for _, set := range slices.Concat(c.sets, c.ptrs) {
		if set.announced() && !slices.Contains(oldSets, set) && !slices.Contains(oldPtrs, set) {
			if at == Never {
				at = c.updateTime()
			}
			c.link.announce(set, at)
		}
	}
}

// newSet returns an rrset at the claim's name. The first is never reused, since a
// goodbye or a waiting reply may outlast it.
func (c *claim) newSet(r dnssd.Record) *rrset {
	if c.first.owner == nil {
		return c.first.init(c, c.name.wire, r)
	}
	return newRRSet(c, c.name.wire, r)
}

// updateTime returns when an update may be announced: ten at once, and after
// that ten a minute (§8.4). Queries get the new records meanwhile.
func (c *claim) updateTime() Time {
	const burst, interval = 10, 6 * time.Second
	now := c.link.e.now
	next := c.updateCredit - (burst-1)*interval
	if next-interval > now { // an announcement is waiting already
		return next - interval
	}
	c.updateCredit = max(c.updateCredit, now) + interval
	return max(now, next)
}

// announce announces all of a claim that has become ready (§8.3).
func (c *claim) announce() {
	l := c.link
	for _, set := range slices.Concat(c.sets, c.ptrs) {
		if set.announced() {
			l.announce(set, l.e.now)
		}
	}
	if s := c.service; s != nil {
		if s.unlistedOn(l) {
			// Caches may list it from before a restart or a link flap.
			_, typeName := c.name.current.Cut()
			l.goodbyes = append(l.goodbyes, newRRSet(nil, typeName.Wire(), dnssd.NewPTR(typeName, c.name.current)))
		}
		s.report()
	}
}

// retract takes the claim and its records off the link. If the name was lost
// there, the winner's records replace ours, and a goodbye could only harm them;
// but a subtype of ours must not stick to the winner.
func (c *claim) retract(lost bool) {
	l := c.link
	for _, set := range slices.Backward(c.sets) { // the SRV first: with it the service goes whole
		l.retire(set, !lost)
		c.name.remember(set, l.e.now)
	}
	_, typeName := c.name.current.Cut()
	for _, set := range c.ptrs {
		l.releasePTR(set, !lost || set.owner != nil && len(set.name) > len(typeName.Wire()))
	}
	c.store, c.sets, c.ptrs, c.won = [maxSets]*rrset{}, nil, nil, false
	l.probes.cancel(c)
	if l.claims[c.name.key] == c {
		delete(l.claims, c.name.key)
	}
}

// drop ends the claim.
func (c *claim) drop() {
	c.retract(false)
	c.name.claims = slices.DeleteFunc(c.name.claims, func(o *claim) bool { return o == c })
	c.dependOn(nil, nil)
}
