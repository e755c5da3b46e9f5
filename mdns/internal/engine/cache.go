package engine

import (
	linked "container/list"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

// The cache has three tiers. When it is too large it evicts the records that
// nobody watches, and then the instances that have not resolved, the oldest
// first. It never evicts a resolved instance: it refuses new ones instead.
type cache struct {
	timers schedule[*entry] // every entry

	size, unwatchedSize int         // in bytes: of everything, and of the unwatched topics
	unwatched           linked.List // of *topic, those without watchers
	unresolved          linked.List // of *instance
	full                bool        // too large, with nothing left to evict
}

// What things are charged to the cache besides their names and data. The
// figures cover maps, schedules and a browser's copy of the service.
const (
	topicCost    = 384
	entryCost    = 288
	instanceCost = 1024
)

const (
	maxTTL        = 75 * time.Minute // a longer one is cut to the longest that §10 recommends
	maxRRSet      = 128              // records of one name and type, other than PTR
	maxUnresolved = 16384
)

// A topic is the cached records of one name and type on one link, and the
// question for them.
type topic struct {
	question
	link      *link
	name      dnssd.Name
	wire, key string
	typ       dnssd.RecordType

	entries   bag[*entry]
	watchers  bag[observer]
	size      int
	unwatched *linked.Element
	addrs     []netip.Addr // in the A topic of a host: see shareAddrs

	mark     uint64 // the packet that last flushed it
	observed Time   // when another's query for it was last counted
}

type entryKey struct {
	topic *topic
	data  string // a [dnswire.DataKey]
}

// findTopic returns the topic for a key and type, or nil.
func (l *link) findTopic(key []byte, typ dnssd.RecordType) *topic {
	return withType(l.topics[string(key)], typ)
}

func withType(topics []*topic, typ dnssd.RecordType) *topic {
	for _, t := range topics {
		if t.typ == typ {
			return t
		}
	}
	return nil
}

// topicFor returns the topic for a name in wire form and a type. It adds one if
// need be, which must then get an entry or a watcher.
func (l *link) topicFor(wire string, typ dnssd.RecordType) *topic {
	key := keyOf(wire)
	siblings := l.topics[key]
	if t := withType(siblings, typ); t != nil {
		return t
	}
	if len(siblings) > 0 {
		wire, key = siblings[0].wire, siblings[0].key
	}
	t := &topic{link: l, wire: wire, key: key, typ: typ, observed: longAgo}
	t.name, _ = dnssd.NameFromWire(wire)
	t.seriesAt, t.askedAt = Never, longAgo
	t.unwatched = l.e.cache.unwatched.PushBack(t)
	t.charge(topicCost + 2*len(wire))
	l.topics[key] = append(siblings, t)
	return t
}

func (t *topic) charge(bytes int) {
	c := &t.link.e.cache
	t.size += bytes
	c.size += bytes
	if t.unwatched != nil {
		c.unwatchedSize += bytes
	}
}

// watch makes o hear of changes to t, and has t asked for and kept fresh.
func (t *topic) watch(o observer) {
	t.watchers.add(o)
	if c := &t.link.e.cache; t.unwatched != nil {
		c.unwatched.Remove(t.unwatched)
		c.unwatchedSize, t.unwatched = c.unwatchedSize-t.size, nil
		for _, en := range t.entries.items {
			if en.plan(); en.overdue() {
				t.askOnce()
			}
		}
		t.review()
	}
}

// unwatch undoes watch.
func (t *topic) unwatch(o observer) {
	if t.watchers.remove(o); t.watchers.len() > 0 || t.unwatched != nil {
		return
	}
	c := &t.link.e.cache
	c.unwatchedSize, t.unwatched = c.unwatchedSize+t.size, c.unwatched.PushBack(t)
	t.review()
	t.dropIfUnused()
}

func (t *topic) dropIfUnused() {
	if t.unwatched == nil || t.entries.len() > 0 {
		return
	}
	l := t.link
	t.charge(-t.size)
	l.e.cache.unwatched.Remove(t.unwatched)
	if l.topics[t.key] = slices.DeleteFunc(l.topics[t.key], func(o *topic) bool { return o == t }); len(l.topics[t.key]) == 0 {
		delete(l.topics, t.key)
	}
}

// changed tells the watchers that en was added or removed, or has a new status.
func (t *topic) changed(en *entry) {
	for _, other := range t.link.topics[t.key] {
		other.addrs = nil
		if other.unwatched == nil && (other == t || other.typ == dnssd.TypeANY || t.typ == dnssd.TypeNSEC) {
			other.review()
			for _, o := range other.watchers.items {
				o.notice(en)
			}
		}
	}
}

// denied reports whether an NSEC record says that t has no records (§6.1).
func (t *topic) denied() bool {
	nsec := withType(t.link.topics[t.key], dnssd.TypeNSEC)
	return nsec != nil && t.entries.len() == 0 &&
		slices.ContainsFunc(nsec.entries.items, func(en *entry) bool { return en.status == alive && dnswire.Denies(en.key, t.typ) })
}

// answered reports whether t has its whole answer, so that more queries would
// bring nothing (§5.2). Only PTR records are taken to be shared.
func (t *topic) answered() bool {
	if t.typ == dnssd.TypeANY {
		return slices.ContainsFunc(t.link.topics[t.key], func(o *topic) bool {
			return o != t && o.typ != dnssd.TypeNSEC && o.answered()
		})
	}
	return t.entries.len() > 0 && (t.typ != dnssd.TypePTR || t.entries.items[0].unique)
}

// appendCurrent appends the records of t that a newer one has not replaced,
// with the TTLs that they have left.
func (t *topic) appendCurrent(records []dnssd.Record) []dnssd.Record {
	// Two values within a second do not flush each other (§10.2), but a
	// service has one SRV and one TXT: the later.
	var latest uint64
	if t.typ == dnssd.TypeSRV || t.typ == dnssd.TypeTXT {
		for _, en := range t.entries.items {
			if en.unique {
				latest = max(latest, en.packet)
			}
		}
	}
	for _, en := range t.entries.items {
		if en.status != flushed && en.packet >= latest {
			records = append(records, en.record())
		}
	}
	return records
}

// cacheResponse learns from every section of a response (§18.1). A link on
// which nobody has asked anything learns nothing.
func (ln *lane) cacheResponse(m *dnswire.Message) {
	if len(ln.topics) == 0 {
		return
	}
	e := ln.e
	packet, flushes := e.newSerial(), e.topics[:0]
	for i := range m.Records {
		r := &m.Records[i]
		if r.Class != dnswire.ClassIN {
			continue
		}
		t := ln.findTopic(r.Key, r.Type)
		en := ln.entries[entryKey{t, string(r.DataKey)}]
		switch {
		case r.TTL == 0:
			if en != nil {
				en.expireSoon(leaving, time.Second) // §10.1
			}
			continue
		case en == nil && !ln.admits(t, r):
			e.stats.Dropped++
			continue
		case en == nil:
			en = ln.newEntry(t, r)
		}
		en.renew(r, ln.family, packet)
		if t = en.topic; en.unique && t.mark != packet {
			t.mark, flushes = packet, append(flushes, t)
		}
	}
	for _, t := range flushes { // §10.2
		for _, en := range t.entries.items {
			if en.received+time.Second <= e.now {
				en.expireSoon(flushed, time.Second)
			}
		}
	}
	e.topics = flushes
}

// admits reports whether there is room for r, whose topic t may be nil.
func (l *link) admits(t *topic, r *dnswire.Record) bool {
	const maxTypes = 16 // at one name
	c := &l.e.cache
	switch {
	case t == nil:
		return !c.full && len(l.topics[string(r.Key)]) < maxTypes
	case r.Type == dnssd.TypePTR:
		return !c.full
	}
	// The last eighth is kept for changes to what is being watched.
	return t.entries.len() < maxRRSet && (!c.full || t.unwatched == nil && c.size < l.e.cfg.CacheSize)
}

// evict removes one thing if the cache is too large, and reports whether it did.
func (e *Engine) evict() bool {
	c, eighth := &e.cache, e.cfg.CacheSize/8
	over := c.size > e.cfg.CacheSize-eighth
	switch {
	case c.unwatched.Len() > 0 && (over || c.unwatchedSize > eighth):
		t := c.unwatched.Front().Value.(*topic)
		t.complete = false
		t.entries.items[0].remove()
		e.stats.Evicted++
	case c.unresolved.Len() > 0 && (over || c.unresolved.Len() > maxUnresolved):
		for _, ptr := range slices.Clone(c.unresolved.Front().Value.(*instance).ptrs) {
			ptr.remove()
			e.stats.Evicted++
		}
	default:
		c.full = over
		return false
	}
	return true
}
