package engine

import (
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

// After 15 conflicts in ten seconds, each attempt waits five seconds (§8.1).
const (
	conflictBurst  = 15
	conflictWindow = 10 * time.Second
	conflictWait   = 5 * time.Second
)

// A conflictLimiter slows probing from the fifteenth conflict in a window until
// a whole window passes without any.
type conflictLimiter struct {
	times [conflictBurst]Time // a ring
	count int
	until Time
}

func (cl *conflictLimiter) note(now Time) {
	cl.times[cl.count%conflictBurst] = now
	cl.count++
	if now < cl.until || cl.count >= conflictBurst && now-cl.times[cl.count%conflictBurst] <= conflictWindow {
		cl.until = now + conflictWindow
	}
}

// wait returns how long a probe attempt that starts now must wait.
func (cl *conflictLimiter) wait(now Time) time.Duration {
	if now < cl.until {
		return conflictWait
	}
	return 0
}

// checkResponse compares the records of a response with ours.
func (ln *lane) checkResponse(m *dnswire.Message, multicast bool) {
	if len(ln.claims) == 0 {
		return
	}
	var seen knownAnswers
	for i := range m.Records {
		r := &m.Records[i]
		set, member := ln.lookUp(r)
		switch {
		case set == nil:
			if c := ln.claims[string(r.Key)]; c != nil && r.TTL > 0 {
				ln.checkConflict(c, r)
			}
		case !multicast || !set.live():
		case !halfLeft(r, set) && set.typ != dnssd.TypeNSEC: // §6.6, and the rescue of §10.1
			ln.queue(set, ln.batchTime())
		case r.TTL >= set.ttl && set.slots[ln.family].asked: // §7.4
			if seen.add(set, member); seen.covers(set) {
				ln.markSent(set)
			}
		}
	}
}

// checkConflict takes a record at the name of c that is not one of c's.
func (ln *lane) checkConflict(c *claim, r *dnswire.Record) {
	e := ln.e
	set := c.set(r.Type)
	if c.name.isOurs(r, e.now) {
		// It came from another of our interfaces, or is an old echo, and will
		// flush this link's records unless they are sent again (§10.2, §14).
		if set != nil && r.Flush && set.live() && set.typ != dnssd.TypeNSEC && set.slots[ln.family].sent+multicastInterval <= e.now {
			ln.queue(set, longAgo)
		}
		return
	}
	// Two machines must not share a host name even with one family each.
	isAddr := r.Type == dnssd.TypeA || r.Type == dnssd.TypeAAAA
	contested := r.Class == dnswire.ClassIN && (set != nil && set.typ != dnssd.TypeNSEC || c.name.kind == hostName && isAddr)
	switch {
	case c.name.kind == reverseName: // there is no other name to take
	case c.won && contested: // §9
		e.cfg.Logger.Warn("another host uses our name; probing again", "name", c.name.current, "link", ln.Name)
		e.noteConflict()
		c.startProbing(e.probeTime())
	case !c.won && c.probes > 0: // any type counts, but only after the first probe (§8.1)
		e.noteConflict()
		c.name.rename(e, c.link)
	}
}

func (e *Engine) noteConflict() {
	e.stats.Conflicts++
	e.conflicts.note(e.now)
}
