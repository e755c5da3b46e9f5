package engine

import (
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// A status is what is known of a cached record, from best to worst. Receiving the
// record again makes it alive, unless it is gone.
type status uint8

const (
	alive        status = iota
	unanswered          // others asked for it and got no answer (§10.5)
	reconfirming        // the caller found it dead (§10.4)
	leaving             // it said goodbye (§10.1)
	flushed             // a newer record replaced it (§10.2)
	gone                // it is not in the cache
)

// graceTime is how long a record that seems dead has to show otherwise (§10.4, §10.5).
const graceTime = 10 * time.Second

// An entry is a cached record.
type entry struct {
	timer     // its next refresh, or its expiry
	topic     *topic
	data, key string

	received, expires Time
	ttl               time.Duration
	packet            uint64 // the packet that it last came in
	status            status
	unique            bool
	receivedIn        [medium.Families]bool

	missed Time   // when a query first went without it for an answer
	listed uint64 // the query that last had it as a known answer
}

func (l *link) newEntry(t *topic, r *dnswire.Record) *entry {
	if t == nil {
		t = l.topicFor(string(r.Name), r.Type)
	}
	en := &entry{topic: t, data: string(r.Data), status: gone}
	if en.key = en.data; en.data != string(r.DataKey) {
		en.key = string(r.DataKey)
	}
	t.entries.add(en)
	t.charge(en.cost())
	l.entries[entryKey{t, en.key}] = en
	return en
}

func (en *entry) cost() int {
	size := len(en.data)
	if en.key != en.data {
		size += len(en.key)
	}
	return entryCost + size + size/8 // the allocator rounds up
}

func (en *entry) record() dnssd.Record {
	t := en.topic
	left := max(en.expires-t.link.e.now, time.Second).Truncate(time.Second)
	return dnssd.Record{Name: t.name, Type: t.typ, TTL: left, Data: en.data}
}

// renew notes that the record was received.
func (en *entry) renew(r *dnswire.Record, f medium.Family, packet uint64) {
	t := en.topic
	e := t.link.e
	// With several SRV or TXT records, which is the latest matters.
	changed := en.status >= leaving || t.entries.len() > 1 && (t.typ == dnssd.TypeSRV || t.typ == dnssd.TypeTXT)
	en.ttl = min(time.Duration(r.TTL)*time.Second, maxTTL)
	en.received, en.expires, en.packet = e.now, e.now+en.ttl, packet
	en.status, en.receivedIn[f], en.missed = alive, true, longAgo
	// One device that wrongly sets the flush bit on a list of services (§10.2)
	// must not remove all the others.
	en.unique = r.Flush && (t.typ != dnssd.TypePTR || !t.name.Within(local))
	en.plan()
	if t.unwatched != nil {
		e.cache.unwatched.MoveToBack(t.unwatched)
	}
	if changed {
		t.changed(en)
	}
}

// expireSoon makes the record expire within the given time, unless it is received again.
func (en *entry) expireSoon(f status, within time.Duration) {
	if f <= en.status {
		return
	}
	en.status, en.expires = f, min(en.expires, en.topic.link.e.now+within)
	en.plan()
	if f >= leaving {
		en.topic.changed(en)
	}
}

// plan sets the timer for the next query for the record, or else its expiry.
func (en *entry) plan() {
	e := en.topic.link.e
	next := en.expires
	switch {
	case en.topic.unwatched != nil: // only watched records are refreshed (§5.2)
	case en.status == reconfirming:
		for _, left := range [...]time.Duration{3, 7, 9} { // after 1, 3 and 7 s
			if at := en.expires - left*time.Second; at > e.now {
				next = at
			}
		}
	case en.status < reconfirming:
		for percent := time.Duration(80); percent < 100; percent += 5 { // §5.2
			if at := e.refreshTime(en.received+en.ttl/100*percent, en.ttl/50); at > e.now {
				next = min(next, at)
				break
			}
		}
	}
	e.cache.timers.set(en, next)
}

// overdue reports whether the record is past the time of its first refresh.
func (en *entry) overdue() bool {
	return en.status < leaving && en.topic.link.e.now > en.received+en.ttl/100*80
}

// refreshTime returns a time less than spread after earliest. It differs at
// random between nodes (§5.2), but within one it lies on a grid, so that records
// received at about the same time are asked for in the same packet.
func (e *Engine) refreshTime(earliest Time, spread time.Duration) Time {
	return earliest + ((e.phase-earliest)%spread+spread)%spread
}

// tick is called when the timer is due.
func (en *entry) tick() {
	if en.expires <= en.topic.link.e.now {
		en.remove()
		return
	}
	en.topic.askOnce()
	en.plan()
}

// remove takes the record out of the cache.
func (en *entry) remove() {
	t := en.topic
	en.status = gone
	t.link.e.cache.timers.cancel(en)
	delete(t.link.entries, entryKey{t, en.key})
	t.entries.remove(en)
	t.charge(-en.cost())
	t.changed(en)
	t.dropIfUnused()
}

// known reports whether the record belongs in a known-answer list (§7.1).
func (en *entry) known(now Time) bool {
	return en.status == alive && 2*(en.expires-now) >= en.ttl
}
