package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// The pause after a query whose known answers go on in more packets (§7.2).
const (
	minHold = 400 * time.Millisecond
	maxHold = 500 * time.Millisecond
)

// Bounds on what queries can make us keep.
const (
	maxHeld    = 1024    // truncated queries on one link
	maxBacklog = 1 << 19 // questions, known answers and unicast answers, in all
)

// An inquiry is one query, which may span packets, as far as it concerns us.
type inquiry struct {
	timer    // when a truncated query is answered
	lane     *lane
	from, to netip.Addr
	prompt   bool // it is a single question, so a unique answer need not wait (§6.3)

	asks    []ask
	known   knownAnswers
	same    []*topic // questions that we were about to ask ourselves
	charged int      // its part of the engine's backlog
}

// An ask is a question for a name of ours.
type ask struct {
	claim   *claim
	list    *list
	typ     dnssd.RecordType
	unicast bool
}

// knownAnswers holds, for some rrsets, a bit for each member that was seen.
type knownAnswers map[*rrset]uint64

func (k *knownAnswers) add(set *rrset, member int) {
	if *k == nil {
		*k = make(knownAnswers)
	}
	(*k)[set] |= 1 << member
}

// covers reports whether every member of set was seen: it is sent whole or not
// at all (§10.2).
func (k knownAnswers) covers(set *rrset) bool {
	return len(k) > 0 && len(set.members) <= 64 && k[set] == 1<<len(set.members)-1
}

// halfLeft reports whether r has at least half the TTL that we give it.
func halfLeft(r *dnswire.Record, set *rrset) bool { return 2*uint64(r.TTL) >= uint64(set.ttl) }

func isIN(q *dnswire.Question) bool {
	return q.Class == dnswire.ClassIN || q.Class == dnswire.ClassANY
}

// receiveQuery takes one packet of a query.
func (ln *lane) receiveQuery(p *medium.Packet, m *dnswire.Message) {
	e := ln.e
	if p.Src.Port() != medium.Port {
		ln.answerLegacy(p, m)
		return
	}
	truncated := m.Flags&dnswire.Truncated != 0
	q := &e.inquiry
	*q = inquiry{
		lane: ln, from: p.Src.Addr(), to: p.Dst.Addr(), prompt: len(m.Questions) == 1,
		asks: q.asks[:0], same: q.same[:0],
	}
	if len(ln.heldFrom) > 0 && (truncated || len(m.Questions) == 0) {
		if held := ln.heldFrom[q.from]; held != nil {
			q = held
		}
	}

	q.addQuestions(p, m)
	if len(q.asks) > 0 {
		for i := range m.Answers { // §7.1
			if set, member := ln.lookUp(&m.Answers[i]); set != nil && halfLeft(&m.Answers[i], set) {
				q.known.add(set, member)
			}
		}
	}
	if len(ln.topics) > 0 && q.to.IsMulticast() {
		ln.overhear(q, m)
	}

	switch {
	case len(q.asks) == 0 && len(q.same) == 0 && !q.scheduled():
	case truncated || q.scheduled():
		q.hold(truncated)
	default:
		q.conclude(Never)
	}
}

// addQuestions notes the questions of m that are for us, and deals with probes.
func (q *inquiry) addQuestions(p *medium.Packet, m *dnswire.Message) {
	ln := q.lane
	ln.e.answers = ln.e.answers[:0]
	var probe uint64
	if len(m.Authorities) > 0 {
		probe = ln.e.newSerial()
		for i := range m.Authorities {
			if c := ln.claims[string(m.Authorities[i].Key)]; c != nil {
				c.mark = probe
			}
		}
		ln.e.newSerial() // probe+1 marks those that have been dealt with
	}
	for i := range m.Questions {
		question := &m.Questions[i]
		a, ok := ln.askOf(question)
		switch {
		case !ok:
		case probe != 0 && a.claim != nil && a.claim.mark >= probe:
			if a.claim.mark == probe {
				a.claim.mark++
				ln.receiveProbe(a.claim, question, p, m)
			}
		default:
			a.unicast = ln.wantsUnicast(question, p)
			q.asks = appendAsk(q.asks, a)
		}
	}
	ln.reply(q.from, q.to, ln.e.answers, longAgo)
}

// askOf reports whether a question is for a name of ours.
func (l *link) askOf(q *dnswire.Question) (a ask, ok bool) {
	a.typ = q.Type
	if a.claim = l.claims[string(q.Key)]; a.claim == nil && (q.Type == dnssd.TypePTR || q.Type == dnssd.TypeANY) {
		a.list, a.typ = l.lists[string(q.Key)], dnssd.TypePTR
	}
	return a, (a.claim != nil || a.list != nil) && isIN(q)
}

// appendAsk appends a, unless it would mean walking a list once more.
func appendAsk(asks []ask, a ask) []ask {
	if a.list != nil && slices.Contains(asks, a) {
		return asks
	}
	return append(asks, a)
}

// answers returns the rrsets that answer a. The slice is valid until the next call.
func (a ask) answers(scratch *[maxSets]*rrset) []*rrset {
	if a.list != nil {
		return a.list.sets.items
	}
	return a.claim.appendAnswers(scratch[:0], a.typ)
}

// appendAnswers appends the rrsets of type t: all of them for ANY (§6.5), and
// the NSEC if there are none (§6.1).
func (c *claim) appendAnswers(sets []*rrset, t dnssd.RecordType) []*rrset {
	if len(c.sets) == 0 {
		return sets
	}
	nsec := len(c.sets) - 1
	if t == dnssd.TypeANY {
		return append(sets, c.sets[:nsec]...)
	}
	return append(sets, cmp.Or(c.set(t), c.sets[nsec]))
}

// wantsUnicast reports whether a question asks for a unicast answer (§5.4, §5.5)
// that will arrive: the asker must be on the link (§11), and not on this
// machine, where any program on the port might get it (§15.1).
func (l *link) wantsUnicast(q *dnswire.Question, p *medium.Packet) bool {
	from := p.Src.Addr()
	return (q.Unicast || !p.Dst.Addr().IsMulticast()) && l.onLink(from) && !l.isOwn(from)
}

// hold keeps a truncated query for the rest of its known answers (§7.2). If
// there is no room, it is answered as far as it has come.
func (q *inquiry) hold(more bool) {
	l, e := q.lane.link, q.lane.e
	size := len(q.asks) + len(q.known) + len(q.same)
	if e.backlog+size-q.charged > maxBacklog || len(q.asks) > maxHeldQuestions || !q.scheduled() && len(l.heldFrom) == maxHeld {
		e.stats.Dropped++
		q.release()
		q.conclude(e.after(minHold, maxHold))
		return
	}
	if !q.scheduled() { // it is the scratch inquiry
		kept := *q
		*q, q = inquiry{}, &kept
		q.prompt, l.heldFrom[q.from] = false, q
	}
	e.backlog, q.charged = e.backlog+size-q.charged, size
	if more {
		l.held.set(q, e.after(minHold, maxHold))
	}
}

// maxHeldQuestions is more than one packet can hold.
const maxHeldQuestions = 2048

// release undoes hold.
func (q *inquiry) release() {
	l := q.lane.link
	if l.heldFrom[q.from] == q {
		delete(l.heldFrom, q.from)
	}
	l.held.cancel(q)
	l.e.backlog, q.charged = l.e.backlog-q.charged, 0
}

// conclude schedules the answers to a whole query, for the given time or, if
// that is Never, after the usual delay.
func (q *inquiry) conclude(at Time) {
	ln, e := q.lane, q.lane.e
	for _, t := range q.same {
		t.askedByAnother(ln.family)
	}
	var scratch [maxSets]*rrset
	unicast, serial := e.answers[:0], e.newSerial()
	for _, a := range q.asks {
		for _, set := range a.answers(&scratch) {
			if !set.live() || q.known.covers(set) {
				continue
			}
			if at == Never {
				if at = longAgo; !q.prompt || !set.unique() { // §6
					at = ln.batchTime()
				}
			}
			if !a.unicast || !ln.multicastLately(set) { // §5.4
				ln.queue(set, at)
			} else if set.answered != serial {
				set.answered, unicast = serial, append(unicast, set)
			}
		}
	}
	e.answers = unicast
	ln.reply(q.from, q.to, unicast, at)
}
