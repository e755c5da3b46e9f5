package engine

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// Probing (§8.1, §8.2).
const (
	probeCount    = 3
	probeInterval = 250 * time.Millisecond
	tieBreakWait  = time.Second
)

// probeTime returns when to send a first probe: after a random delay, which the
// names that start together share, so that they share packets too.
func (e *Engine) probeTime() Time {
	earliest := e.now + e.conflicts.wait(e.now)
	if e.probeAt <= earliest {
		e.probeAt = e.after(0, probeInterval) + (earliest - e.now)
	}
	return e.probeAt
}

// startProbing stops the claim's answers and probes for it from the given time.
func (c *claim) startProbing(at Time) {
	c.won, c.probes = false, 0
	if c.name.kind == reverseName { // an address is unique already (§8.1)
		c.probes = probeCount
	}
	c.link.probes.set(c, at)
}

// win ends probing.
func (c *claim) win() {
	c.won, c.name.losses = true, 0
	if !c.ready() {
		return
	}
	c.announce()
	for _, d := range c.dependents.items {
		if d.won {
			d.announce()
		}
	}
}

// A proposed record is one in the authority section of a probe.
type proposed struct {
	class dnswire.Class
	typ   dnssd.RecordType
	data  string
	ttl   uint32
}

// compare orders records for a tie-break (§8.2).
func (a proposed) compare(b proposed) int {
	return cmp.Or(cmp.Compare(a.class, b.class), cmp.Compare(a.typ, b.typ), strings.Compare(a.data, b.data))
}

// appendProposal appends the claim's records in tie-break order. A probe cannot
// be split (§8.2) or fragmented (§17), so one too large for that is left out,
// but never the SRV, which may be all that tells two devices apart.
func (c *claim) appendProposal(records []proposed) []proposed {
	room := c.link.room(medium.IPv6) - dnswire.HeaderLen - len(c.name.wire) - 4
	for _, set := range c.sets {
		reserved := 0
		if set.typ == dnssd.TypeTXT {
			reserved = c.set(dnssd.TypeSRV).size()
		}
		for _, m := range set.members {
			if size := dnswire.PointerRecordLen + len(m.data); set.typ != dnssd.TypeNSEC && size+reserved <= room {
				records = append(records, proposed{dnswire.ClassIN, set.typ, m.data, set.ttl})
				room -= size
			}
		}
	}
	return records
}

// sendProbes moves on the claims that are due, as far as one packet goes.
func (l *link) sendProbes() {
	e, w := l.e, &l.e.w
	var owners []string
	var records []proposed
	var lastHost *claim
	w.Reset()
	for size := 0; ; {
		c, ok := l.probes.first(e.now)
		if !ok {
			break
		}
		if c.probes == probeCount {
			l.probes.cancel(c)
			c.win()
			continue
		}
		// The last probe asks for a multicast answer, in case another program
		// has bound the port since we did and gets our unicast (§15.1).
		class := dnswire.ClassIN
		if e.cfg.Exclusive && c.probes < probeCount-1 {
			class |= dnswire.TopBit
		}
		mark, before := w.Mark(), len(records)
		w.Question(c.name.wire, dnssd.TypeANY, class)
		records = c.appendProposal(records)
		size -= compression(c.host, &lastHost)
		for _, r := range records[before:] {
			size += dnswire.PointerRecordLen + len(r.data)
			owners = append(owners, c.name.wire)
		}
		if w.Len()+size > l.room(medium.IPv6) && before > 0 {
			w.Rewind(mark)
			records = records[:before]
			break
		}
		if class&dnswire.TopBit != 0 {
			l.expectUnicast(c.name.key)
		}
		c.probes++
		l.probes.set(c, e.now+probeInterval)
	}
	if w.Empty() {
		return
	}
	for i, r := range records {
		w.Record(dnswire.Authority, owners[i], r.typ, r.class, r.ttl, r.data)
	}
	for ln := range l.eachLane {
		ln.multicast(0)
	}
}

// receiveProbe takes another host's probe for the name of c.
func (ln *lane) receiveProbe(c *claim, q *dnswire.Question, p *medium.Packet, m *dnswire.Message) {
	e := ln.e
	var theirs []proposed
	foreign := false
	for i := range m.Authorities {
		if r := &m.Authorities[i]; string(r.Key) == c.name.key {
			theirs = append(theirs, proposed{class: r.Class, typ: r.Type, data: string(r.Data)})
			foreign = foreign || !c.name.isOurs(r, e.now)
		}
	}
	switch {
	case !foreign: // our own probe, or that of a host which says the same
	case c.won:
		ln.defend(c, q, p)
	case c.name.kind != reverseName:
		slices.SortFunc(theirs, proposed.compare)
		if slices.CompareFunc(c.appendProposal(nil), theirs, proposed.compare) < 0 { // §8.2.1
			c.startProbing(max(c.due, e.now+max(tieBreakWait, e.conflicts.wait(e.now))))
		}
	}
}

// defend answers a probe for a name that is ours, at once (§6, §8.1). It leaves
// what goes by unicast in the engine's answers.
func (ln *lane) defend(c *claim, q *dnswire.Question, p *medium.Packet) {
	var scratch [maxSets]*rrset
	unicast := ln.wantsUnicast(q, p)
	for _, set := range c.appendAnswers(scratch[:0], q.Type) {
		if unicast {
			ln.e.answers = append(ln.e.answers, set)
		}
		if s := &set.slots[ln.family]; !unicast || !ln.multicastLately(set) { // §5.4
			s.asked, s.defending = true, true
			ln.pending.setBy(s, s.sent+probeInterval)
		}
	}
}
