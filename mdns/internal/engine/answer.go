package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

const (
	multicastInterval = time.Second // the least between two multicasts of a record (§6)
	announceCount     = 3           // one second apart, then two (§8.3)
)

// A batch is the answers that share one random delay, and so share packets.
type batch struct {
	due, latest Time
	slots       []*slot
}

// batchTime returns when to send an answer that must be delayed (§6). Answers
// that are about to go wait for it, for up to another 120 ms in all (§6.4).
func (ln *lane) batchTime() Time {
	b, now := &ln.batch, ln.e.now
	if b.due >= now+minDelay {
		return b.due
	}
	due := ln.e.after(minDelay, maxDelay)
	if b.due > now && due <= b.latest {
		for _, s := range b.slots {
			if s.scheduled() && s.due == b.due {
				ln.pending.set(s, due)
			}
		}
	} else {
		clear(b.slots)
		b.slots, b.latest = b.slots[:0], due+maxDelay
	}
	b.due = due
	return due
}

// queue multicasts set at the given time, or as soon after as is allowed. At
// longAgo it goes before all that waits for the pace.
func (ln *lane) queue(set *rrset, at Time) {
	s := &set.slots[ln.family]
	s.asked = true
	if at = max(at, s.sent+multicastInterval); s.scheduled() && s.due <= at {
		return
	}
	if ln.pending.set(s, at); at == ln.batch.due {
		ln.batch.slots = append(ln.batch.slots, s)
	}
}

// announce starts a series of announcements of set in every lane.
func (l *link) announce(set *rrset, at Time) {
	set.public = true
	for ln := range l.eachLane {
		s := &set.slots[ln.family]
		if set.owner == nil && s.announcements > 0 {
			continue // another service of the type has begun them
		}
		s.announcements, s.announceAt = announceCount, at
		ln.pending.setBy(s, max(at, s.sent+multicastInterval))
	}
}

// markSent notes that set has just been multicast, by us or by another (§7.4).
func (ln *lane) markSent(set *rrset) {
	s, now := &set.slots[ln.family], ln.e.now
	s.sent, s.asked, s.defending, set.public = now, false, false, true
	if s.announcements > 0 && now >= s.announceAt {
		s.announceAt = now + time.Second<<(announceCount-s.announcements)
		s.announcements--
	}
	if s.announcements > 0 {
		ln.pending.set(s, max(s.announceAt, now+multicastInterval))
	} else {
		ln.pending.cancel(s)
	}
}

// multicastLately reports whether set was multicast within a quarter of its TTL (§5.4).
func (ln *lane) multicastLately(set *rrset) bool {
	return set.slots[ln.family].sent+time.Duration(set.ttl)*time.Second/4 >= ln.e.now
}

// sendAnswers multicasts one packet of the rrsets that are due.
func (ln *lane) sendAnswers() {
	now := ln.e.now
	if ln.pending.next() > now {
		return
	}
	p := ln.newPacker(ln.source, ln.family.Group())
	for s, ok := ln.pending.first(now); ok; s, ok = ln.pending.first(now) {
		// An instance defends its name even while its host is being probed for.
		if !s.set.live() && (!s.defending || !s.set.owner.won) {
			ln.pending.cancel(s)
			s.announcements, s.asked, s.defending = 0, false, false
			continue
		}
		if !p.add(s.set) {
			break
		}
		ln.markSent(s.set)
	}
	p.send()
}

// A reply is a unicast response that is waiting.
type reply struct {
	timer
	from, to netip.Addr
	sets     []*rrset
}

// reply sends sets by unicast, at the given time, to the host that sent a query
// to the address asked.
func (ln *lane) reply(asker, asked netip.Addr, sets []*rrset, at Time) {
	e := ln.e
	switch from := ln.replySource(asked); {
	case len(sets) == 0:
	case at == longAgo:
		// What does not wait for the pace must not use it up, or a stream of
		// queries would hold back every probe, multicast and question.
		busy := ln.busy
		for len(sets) > 0 {
			sets = ln.unicast(from, asker, sets)
		}
		ln.busy = busy
	case e.backlog+len(sets) > maxBacklog || len(ln.replies.heap) == maxHeld:
		e.stats.Dropped++
	default:
		e.backlog += len(sets)
		ln.replies.set(&reply{from: from, to: asker, sets: slices.Clone(sets)}, at)
	}
}

// replySource returns the source for a reply to a query that was sent to asked.
// For the group it is the zero address, which leaves the choice to the system.
func (ln *lane) replySource(asked netip.Addr) netip.Addr {
	if asked.IsMulticast() {
		return netip.Addr{}
	}
	return asked
}

// sendReply sends one packet of the first reply that is due.
func (l *link) sendReply() {
	r, ok := l.replies.first(l.e.now)
	if !ok {
		return
	}
	l.e.backlog -= len(r.sets)
	if ln := l.lanes[medium.FamilyOf(r.to)]; ln == nil {
		r.sets = nil
	} else {
		r.sets = ln.unicast(r.from, r.to, r.sets)
	}
	if l.e.backlog += len(r.sets); len(r.sets) == 0 {
		l.replies.cancel(r)
	}
}

// unicast sends one packet of sets and returns the rest.
func (ln *lane) unicast(from, to netip.Addr, sets []*rrset) []*rrset {
	p := ln.newPacker(from, to)
	for len(sets) > 0 {
		if set := sets[0]; !set.retired && (set.owner == nil || set.owner.won) && !p.add(set) {
			break
		}
		sets = sets[1:]
	}
	p.send()
	return sets
}
