// Package engine is multicast DNS (RFC 6762) as a state machine. It has no
// sockets, goroutines or clock: its caller hands it packets, link states and the
// time, and calls [Engine.Advance] at [Engine.Deadline]. Section numbers in its
// comments are those of RFC 6762 unless another document is named.
//
// Every link has a responder and a querier of its own; only names are chosen
// for all links at once (§14).
//
// The responder: a [Service] wants two unique names, its instance and its host.
// A name has a claim on each link, which is probed and then holds rrsets. An
// rrset has a slot in each of the link's lanes (IPv4 and IPv6), which says when
// it was last multicast and when it is next due.
//
// The querier: the cache holds a topic for each name and type, with an entry
// for each record. A topic that has watchers is asked for and kept fresh. The
// watchers are browses, the instances that they found, and lookups.
package engine

import (
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

var local = dnssd.MustParseName("local")

// Config configures an engine. Every field is needed.
type Config struct {
	Host      dnssd.Name // for services that name no host; see [HostName]
	Reverse   bool       // answer reverse queries for own addresses with Host
	Exclusive bool       // unicast replies reach us, so we may ask for them (§15.1)
	CacheSize int        // in bytes

	Rand   *rand.Rand
	Logger *slog.Logger
	Send   func(medium.Packet)
}

// Stats are an engine's counters and gauges.
type Stats struct {
	Ignored, Dropped, Evicted, Conflicts      uint64
	Links, Services, CacheRecords, CacheBytes int
}

// An Engine is one multicast DNS node. It is not safe for concurrent use, and
// the functions that it calls must not call it.
type Engine struct {
	cfg   Config
	now   Time
	alarm Time // no later than the next thing to do
	stats Stats

	links   []*link
	byIndex map[int]*link

	services  bag[*Service]
	hosts     map[dnssd.Name]*name // by the canonical name that was asked for
	probeAt   Time                 // when the latest batch of first probes goes out
	conflicts conflictLimiter
	backlog   int // the answers that inquiries and unicast replies hold

	cache    cache
	phase    Time // see refreshTime
	searches bag[search]
	waits    schedule[watcher]
	dirty    []watcher

	// Scratch space, which keeps the common paths free of allocation.
	serial  uint64 // the last value of newSerial
	w       dnswire.Writer
	packer  packer
	inquiry inquiry
	answers []*rrset
	topics  []*topic
	records []dnssd.Record
}

// New returns an engine without links.
func New(cfg Config) *Engine {
	e := &Engine{
		cfg: cfg, alarm: Never, probeAt: longAgo,
		byIndex: make(map[int]*link),
		hosts:   make(map[dnssd.Name]*name),
	}
	e.waits.alarm, e.cache.timers.alarm = &e.alarm, &e.alarm
	e.phase = e.after(0, maxTTL)
	if cfg.Reverse {
		e.useHost(cfg.Host) // for good
	}
	return e
}

// Deadline returns when Advance must next be called, or [Never].
func (e *Engine) Deadline() Time { return e.alarm }

// Advance does all that is due by now.
func (e *Engine) Advance(now Time) {
	e.now = now
	for en := range e.cache.timers.take(now) {
		en.tick()
	}
	for w := range e.waits.take(now) {
		e.touch(w)
	}
	e.settle()
	for _, l := range e.links {
		l.advance()
	}
	e.alarm = min(e.cache.timers.next(), e.waits.next())
	for _, l := range e.links {
		e.alarm = min(e.alarm, l.deadline())
	}
}

// finish ends each call from outside: it reports what has changed, and sends
// what cannot wait.
func (e *Engine) finish() {
	if e.settle(); e.alarm <= e.now {
		e.Advance(e.now)
	}
}

// Receive takes a packet and its parsed form, neither of which it keeps.
func (e *Engine) Receive(now Time, p *medium.Packet, m *dnswire.Message) {
	l := e.byIndex[p.Link]
	if l == nil {
		return
	}
	e.now = now
	ln := l.lanes[medium.FamilyOf(p.Src.Addr())]
	if ln == nil || !ln.accepts(p, m) {
		e.stats.Ignored++
		return
	}
	if m.Flags&dnswire.Response == 0 {
		ln.receiveQuery(p, m)
	} else {
		ln.checkResponse(m, p.Dst.Addr().IsMulticast())
		ln.cacheResponse(m)
	}
	e.finish()
}

// Stats returns the counters.
func (e *Engine) Stats() Stats {
	s := e.stats
	s.Links, s.Services = len(e.links), e.services.len()
	s.CacheRecords, s.CacheBytes = len(e.cache.timers.heap), e.cache.size
	return s
}

// newSerial returns a number that was never returned before. Marking things
// with it stands in for a set that would have to be cleared.
func (e *Engine) newSerial() uint64 {
	e.serial++
	return e.serial
}

// after returns a random time from lo to hi after now.
func (e *Engine) after(lo, hi time.Duration) Time {
	return e.now + lo + time.Duration(e.cfg.Rand.Int64N(int64(hi-lo)+1))
}

// The random delay before a shared answer (§6) or a first question (§5.2).
const (
	minDelay = 20 * time.Millisecond
	maxDelay = 120 * time.Millisecond
)
