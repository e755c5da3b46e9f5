package host

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// A candidate is a controller that should be followed if there is room.
type candidate struct {
	id         sourceID
	connParams connParams
	depth      int  // in referrals
	static     bool // it is static, or referrals lead to it from one that is
	order      int  // when it became known; a new referral comes last
}

const orderLast = math.MaxInt

// compare puts first the candidate that takes precedence.
func (c candidate) compare(o candidate) int {
	switch {
	case c.static == o.static:
		return cmp.Compare(c.order, o.order)
	case c.static:
		return -1
	}
	return 1
}

// A candidateQueue holds candidates in their order of precedence, each once.
type candidateQueue struct {
	waiting []candidate
	seen    map[sourceID]bool
	room    int  // how many more may be taken
	crowded bool // some were left out for lack of room
}

func (q *candidateQueue) add(c candidate) {
	if q.seen[c.id] {
		return
	}
	i := len(q.waiting)
	for i > 0 && c.compare(q.waiting[i-1]) < 0 {
		i--
	}
	q.waiting, q.seen[c.id] = slices.Insert(q.waiting, i, c), true
	if len(q.waiting) > q.room {
		delete(q.seen, q.waiting[q.room].id)
		q.waiting, q.crowded = q.waiting[:q.room], true
	}
}

func (q *candidateQueue) take() (c candidate, ok bool) {
	if len(q.waiting) == 0 {
		return c, false
	}
	c, q.waiting, q.room = q.waiting[0], q.waiting[1:], q.room-1
	return c, true
}

// roots returns the static and advertised controllers in order of precedence. It also
// returns the time until the next withdrawn one expires.
func (v *View) roots() (*candidateQueue, time.Duration) {
	q := &candidateQueue{seen: make(map[sourceID]bool), room: v.cfg.MaxSources}
	for i, a := range v.cfg.Static {
		c := v.static(a)
		c.order = i - len(v.cfg.Static)
		q.add(c)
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
		q.add(candidate{id: id, connParams: a.connParams, order: a.order})
	}
	return q, due
}

// static returns the candidate for an address of [Config.Static].
func (v *View) static(a Address) candidate {
	params := connParams{link: v.links.linkFor(a.binding()), transport: a.Transport, nqn: a.NQN, name: a.Name, root: a}
	if a.Name == "" {
		params.addrs = []netip.AddrPort{a.Addr}
	}
	id := sourceID{origin: Static, at: route{endpoint: a.place().endpoint}, name: a.Name, binding: a.binding()}
	return candidate{id: id, connParams: params, static: true}
}

// referral returns the candidate for an entry of the log of from.
func (v *View) referral(from candidate, pins links.Pins, e fabrics.Entry) candidate {
	params := from.connParams
	c := candidate{
		id:         sourceID{origin: Referred, at: params.routeTo(pins, e.Transport, e.Addr)},
		connParams: connParams{link: params.link, domain: params.domain, root: params.root, transport: e.Transport, nqn: e.NQN, addrs: []netip.AddrPort{e.Addr}},
		depth:      from.depth + 1, static: from.static, order: orderLast,
	}
	if s := v.sources[c.id]; s != nil {
		c.order = s.order
	}
	return c
}
