package engine

import (
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// A Link is an interface that is up, and the families that work on it.
type Link struct {
	netmon.Link
	Families [medium.Families]bool
}

// A link is the responder and the querier of one interface.
type link struct {
	Link
	e     *Engine
	lanes [medium.Families]*lane // nil for a family that does not work
	busy  Time                   // when the packets sent so far are paid for

	claims   map[string]*claim // by key, a name in wire form and lower case
	lists    map[string]*list  // by key
	lastList *list
	reverse  []*claim
	probes   schedule[*claim]
	goodbyes []*rrset
	held     schedule[*inquiry]
	heldFrom map[netip.Addr]*inquiry
	replies  schedule[*reply]

	topics     map[string][]*topic // by key
	entries    map[entryKey]*entry
	questions  schedule[*topic]
	askAt      Time            // when the latest batch of first questions goes out
	followUpAt Time            // and the latest batch of follow-up questions
	askedQU    map[string]Time // the keys for which unicast responses are welcome,
	pruneQU    Time            // and when to next drop those that no longer are
}

// A lane is one family on one link.
type lane struct {
	*link
	family medium.Family
	source netip.Addr // of our multicasts

	pending schedule[*slot]
	batch   batch
}

// SetLinks tells the engine which links there are now.
func (e *Engine) SetLinks(now Time, links []Link) {
	e.now = now
	for _, l := range slices.Clone(e.links) {
		if !slices.ContainsFunc(links, func(n Link) bool { return n.Index == l.Index && n.Name == l.Name && n.Epoch == l.Epoch }) {
			e.removeLink(l)
		}
	}
	e.settle() // what was removed must be reported before it is found again
	for _, n := range links {
		if l := e.byIndex[n.Index]; l == nil {
			e.addLink(n)
		} else if !l.Equal(n.Link) || l.Families != n.Families {
			l.change(n)
		}
	}
	e.finish()
}

// Vacate says goodbye on a link that still works, and that the next SetLinks removes.
func (e *Engine) Vacate(now Time, index int) {
	e.now = now
	l := e.byIndex[index]
	for _, s := range e.services.items {
		s.unplace(l)
	}
	for len(l.goodbyes) > 0 {
		l.sendGoodbyes()
	}
}

func (e *Engine) addLink(state Link) {
	e.cfg.Logger.Info("link is up", "link", state.Name, "addrs", state.Addrs)
	l := &link{
		e: e, busy: longAgo, askAt: longAgo, followUpAt: longAgo,
		claims:   make(map[string]*claim),
		lists:    make(map[string]*list),
		heldFrom: make(map[netip.Addr]*inquiry),
		topics:   make(map[string][]*topic),
		entries:  make(map[entryKey]*entry),
		askedQU:  make(map[string]Time),
	}
	l.probes.alarm, l.held.alarm, l.replies.alarm, l.questions.alarm = &e.alarm, &e.alarm, &e.alarm, &e.alarm
	e.links, e.byIndex[state.Index] = append(e.links, l), l
	l.setState(state)
	l.placeReverse()
	for _, s := range e.services.items {
		s.place(l)
	}
	for _, s := range e.searches.items {
		s.join(l)
	}
	l.askAgain()
}

// removeLink forgets a link and all that was learned on it (§10.3).
func (e *Engine) removeLink(l *link) {
	e.cfg.Logger.Info("link is down", "link", l.Name)
	e.links = slices.DeleteFunc(e.links, func(o *link) bool { return o == l })
	delete(e.byIndex, l.Index)
	for _, s := range e.services.items {
		s.unplace(l)
		s.report()
	}
	l.Addrs = nil
	l.placeReverse()
	for q := range l.held.take(Never - 1) {
		q.release()
	}
	for r := range l.replies.take(Never - 1) {
		e.backlog -= len(r.sets)
	}
	for _, s := range e.searches.items {
		s.leave(l)
	}
	for _, en := range l.entries {
		en.remove()
	}
}

// change follows a change of addresses, families or MTU.
func (l *link) change(state Link) {
	l.e.cfg.Logger.Info("link changed", "link", state.Name, "addrs", state.Addrs)
	// A family that is new, or has kept none of its addresses, may be on another
	// network (§8). Any other change of addresses is an update (§8.4).
	moved := false
	for f, works := range state.Families {
		kept := func(p netip.Prefix) bool {
			return medium.FamilyOf(p.Addr()) == medium.Family(f) && slices.Contains(l.Addrs, p)
		}
		moved = moved || works && (l.lanes[f] == nil || !slices.ContainsFunc(state.Addrs, kept))
	}
	l.setState(state)
	for _, c := range l.sortedClaims() {
		if moved {
			c.startProbing(l.e.probeTime())
		}
		if c.name.kind == hostName {
			c.rebuild()
		}
	}
	l.placeReverse()
	if moved {
		l.askAgain()
	}
}

func (l *link) setState(state Link) {
	l.Link = state
	for f := range medium.Family(medium.Families) {
		if ln := l.lanes[f]; !state.Families[f] {
			if ln != nil {
				ln.close()
			}
			continue
		}
		if l.lanes[f] == nil {
			l.lanes[f] = &lane{link: l, family: f}
			l.lanes[f].pending.alarm = &l.e.alarm
		}
		l.lanes[f].source = sourceAddr(state.Addrs, f)
	}
}

// close ends the lane and all that waits in it.
func (ln *lane) close() {
	for s := range ln.pending.take(Never - 1) {
		s.announcements = 0
	}
	for _, q := range ln.heldFrom {
		if q.lane == ln {
			q.release()
		}
	}
	ln.lanes[ln.family] = nil
}

// sourceAddr picks the first address of a family; for IPv6, a link-local one.
func sourceAddr(addrs []netip.Prefix, f medium.Family) (source netip.Addr) {
	for _, p := range slices.Backward(addrs) {
		a := p.Addr()
		if medium.FamilyOf(a) == f && (f == medium.IPv4 || a.IsLinkLocalUnicast() || !source.IsLinkLocalUnicast()) {
			source = a
		}
	}
	return source
}

// eachLane yields the lanes that work.
func (l *link) eachLane(yield func(*lane) bool) {
	for _, ln := range l.lanes {
		if ln != nil && !yield(ln) {
			return
		}
	}
}

// onLink reports whether a is an address on this link (§11).
func (l *link) onLink(a netip.Addr) bool {
	return a.Is6() && a.IsLinkLocalUnicast() ||
		slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Contains(a) })
}

// isOwn reports whether a is this machine's address on this link.
func (l *link) isOwn(a netip.Addr) bool {
	return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr() == a })
}

// accepts reports whether a packet is one to act on.
func (ln *lane) accepts(p *medium.Packet, m *dnswire.Message) bool {
	multicast := p.Dst.Addr() == ln.family.Group()
	switch {
	case m.Flags&(dnswire.OpcodeMask|dnswire.RcodeMask) != 0: // §18.3, §18.11
		return false
	case !multicast && (!ln.isOwn(p.Dst.Addr()) || !ln.onLink(p.Src.Addr())): // §5.5, §11
		return false
	case m.Flags&dnswire.Response == 0: // a legacy query can only be answered on the link
		return p.Src.Port() == medium.Port || p.Src.Port() != 0 && ln.onLink(p.Src.Addr())
	}
	return p.Src.Port() == medium.Port && (multicast || ln.solicited(m)) // §6
}
