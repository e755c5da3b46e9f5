package engine

import (
	"net/netip"

	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// legacyTTL is the most, in seconds, that a legacy resolver may keep a record (§6.7).
const legacyTTL = 10

// answerLegacy answers a query from a port other than 5353 as a unicast DNS
// server would: at once, and in one packet (§6.7).
func (ln *lane) answerLegacy(query *medium.Packet, m *dnswire.Message) {
	e := ln.e
	asks := e.inquiry.asks[:0]
	for i := range m.Questions {
		if a, ok := ln.askOf(&m.Questions[i]); ok {
			asks = appendAsk(asks, a)
		}
	}
	if e.inquiry.asks = asks; len(asks) == 0 {
		return
	}

	p := ln.newPacker(netip.Addr{}, query.Src.Addr())
	p.legacy, e.w.Conventional = true, true
	p.room = min(p.room, max(m.UDPSize, 512))
	if m.UDPSize > 0 {
		p.room -= dnswire.OPTLen
	}
	for i := range m.Questions {
		q := &m.Questions[i]
		class := q.Class
		if q.Unicast {
			class |= dnswire.TopBit
		}
		e.w.Question(ln.spelling(q), q.Type, class)
	}
	if e.w.Len() > p.room {
		e.stats.Dropped++
		return
	}
	flags, found := responseFlags, false
	var scratch [maxSets]*rrset
	for _, a := range asks {
		for _, set := range a.answers(&scratch) {
			if !set.live() {
				continue
			}
			if found = true; !p.addLegacy(set) {
				flags |= dnswire.Truncated // §18.5
				break
			}
		}
	}
	if !found {
		return
	}
	p.addExtras()
	if m.UDPSize > 0 {
		e.w.OPT(uint16(ln.room(ln.family)))
	}
	ln.send(ln.replySource(query.Dst.Addr()), query.Src, e.w.Finish(m.ID, flags))
}

// spelling returns the name of q as the asker wrote it, which is mostly a
// string that we have already.
func (l *link) spelling(q *dnswire.Question) string {
	if c := l.claims[string(q.Key)]; c != nil {
		if set := c.set(q.Type); set != nil && set.name == string(q.Name) {
			return set.name
		}
	}
	return string(q.Name)
}
