package engine

import (
	"net/netip"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

const responseFlags = dnswire.Response | dnswire.Authoritative // §18.2, §18.4

// A packer fills one response with answers, leaving room for the additional
// records that go with them, so that each service arrives whole.
type packer struct {
	lane     *lane
	w        *dnswire.Writer
	from, to netip.Addr
	legacy   bool
	room     int
	serial   uint64

	extras   []*rrset
	reserved int    // for extras
	lastHost *claim // the target of the last SRV among them
}

// newPacker starts a response in the engine's only packer.
func (ln *lane) newPacker(from, to netip.Addr) *packer {
	e := ln.e
	e.w.Reset()
	p := &e.packer
	*p = packer{lane: ln, w: &e.w, from: from, to: to, room: ln.room(ln.family), serial: e.newSerial(), extras: p.extras[:0]}
	return p
}

// add adds an answer, or reports that the packet must be sent first.
func (p *packer) add(set *rrset) bool {
	mark, empty, extras, reserved := p.w.Mark(), p.w.Empty(), len(p.extras), p.reserved
	p.write(dnswire.Answer, set, set.members)
	if empty && p.w.Len() > p.room {
		p.w.Rewind(mark)
		p.spill(set)
		return true
	}
	if p.planExtrasFor(set); !empty && p.w.Len()+p.reserved > p.room {
		p.w.Rewind(mark)
		p.extras, p.reserved = p.extras[:extras], reserved
		return false
	}
	set.answered = p.serial
	return true
}

// addLegacy adds an answer for a legacy resolver, or reports that it does not
// fit. Such a resolver expects a denial to leave the answer section empty.
func (p *packer) addLegacy(set *rrset) bool {
	switch {
	case set.answered == p.serial:
	case set.typ == dnssd.TypeNSEC:
		p.planExtra(set)
	case p.try(dnswire.Answer, set):
		p.planExtrasFor(set)
	default:
		return false
	}
	return true
}

// spill sends an rrset that is larger than a packet in a burst (§10.2). A record
// that is larger than a packet goes alone, in fragments (§17).
func (p *packer) spill(set *rrset) {
	for i := range set.members {
		mark, empty := p.w.Mark(), p.w.Empty()
		if p.write(dnswire.Answer, set, set.members[i:i+1]); p.w.Len() > p.room && !empty {
			p.w.Rewind(mark)
			p.flush()
			p.write(dnswire.Answer, set, set.members[i:i+1])
		}
	}
	p.flush()
}

// planExtrasFor plans the additional records for an answer (§6.2, RFC 6763 §12).
func (p *packer) planExtrasFor(set *rrset) {
	c := set.owner
	switch {
	case c == nil:
	case !set.unique():
		p.planExtra(c.set(dnssd.TypeSRV))
		p.planExtra(c.set(dnssd.TypeTXT))
		// With all its PTR records at hand, no browser takes the service for a
		// plainer one, or for an unlisted one.
		for _, ptr := range c.ptrs {
			if ptr != set && ptr.owner != nil {
				p.planExtra(ptr)
			}
		}
		p.planAddrs(c.host)
	case set.typ == dnssd.TypeSRV:
		p.planAddrs(c.host)
	case set.typ == dnssd.TypeA || set.typ == dnssd.TypeAAAA:
		p.planAddrs(c)
	}
}

// planAddrs plans a host's addresses, and its NSEC if it lacks a family (§6.2).
func (p *packer) planAddrs(host *claim) {
	for i, set := range host.sets {
		if i < 2 {
			p.planExtra(set)
		}
	}
}

func (p *packer) planExtra(set *rrset) {
	if set.planned == p.serial || set.answered == p.serial || !set.live() {
		return
	}
	if s, now := &set.slots[p.lane.family], p.lane.e.now; p.to.IsMulticast() &&
		(s.sent+multicastInterval > now || s.scheduled() && s.due <= now && s.announcements > 0) {
		return // it is too soon (§6), or it is about to be an answer itself (§8.3)
	}
	set.planned = p.serial
	p.extras = append(p.extras, set)
	size := set.size()
	if set.typ == dnssd.TypeSRV {
		size -= compression(set.owner.host, &p.lastHost)
	}
	if size < p.room/2 { // a larger one goes only if room is left
		p.reserved += size
	}
}

// compression returns the bytes that an SRV record saves on its target, host, if
// that is also the last one, which it then becomes.
func compression(host *claim, last **claim) (saved int) {
	if host != nil && host == *last {
		saved = len(host.name.wire) - 2
	}
	*last = host
	return saved
}

// addExtras adds those additional records that fit.
func (p *packer) addExtras() {
	for _, set := range p.extras {
		if set.answered != p.serial && p.try(dnswire.Additional, set) && p.to.IsMulticast() {
			p.lane.markSent(set)
		}
	}
}

// try writes set if it fits.
func (p *packer) try(section dnswire.Section, set *rrset) bool {
	mark := p.w.Mark()
	if p.write(section, set, set.members); p.w.Len() > p.room {
		p.w.Rewind(mark)
		return false
	}
	set.answered = p.serial
	return true
}

func (p *packer) write(section dnswire.Section, set *rrset, members []member) {
	class, ttl := dnswire.ClassIN, set.ttl
	if p.legacy { // §6.7
		ttl = min(ttl, legacyTTL)
	} else if set.unique() { // §10.2
		class |= dnswire.TopBit
	}
	for _, m := range members {
		p.w.Record(section, set.name, set.typ, class, ttl, m.data)
	}
}

// send completes and sends the packet, unless it is empty.
func (p *packer) send() {
	if !p.w.Empty() {
		p.addExtras()
		p.flush()
	}
}

func (p *packer) flush() {
	p.lane.sendPaced(p.from, p.to, responseFlags)
	p.w.Reset()
}
