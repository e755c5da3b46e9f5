package engine

import (
	linked "container/list"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// txtWait is how long a service waits for its TXT record, which is two queries,
// before it is taken to have none (RFC 6763 §6.1).
const txtWait = 1500 * time.Millisecond

// rescueWait is how long a service waits for an address that was flushed. The
// interfaces of one host on one LAN flush and then restore each other's (§14).
const rescueWait = 250 * time.Millisecond

// maxListings is how many PTR records an instance may have before those that name
// it under a subtype, of which there can be any number, are passed over.
const maxListings = 16

// An ID identifies a found service on a link.
type ID struct {
	Link string
	Name dnssd.Name // canonical
}

// A Sink is told the state of each found service. It may be told the same twice,
// and must not modify it.
type Sink interface {
	Set(ID, dnssd.Service)
	Delete(ID)
}

// A Browse is a running browse.
type Browse struct {
	e     *Engine
	names []dnssd.Name
	links []string
	sink  Sink

	topics    []*topic
	instances map[ID]*instance
}

// Browse starts to browse. What is cached already reaches sink before it returns.
func (e *Engine) Browse(now Time, q dnssd.Query, sink Sink) (*Browse, error) {
	names, err := q.Names(local)
	if err != nil {
		return nil, err
	}
	b := &Browse{e: e, names: names, links: slices.Clone(q.Links), sink: sink, instances: make(map[ID]*instance)}
	e.startSearch(now, b)
	e.finish()
	return b, nil
}

// Stop ends the browse. Its sink is not called again.
func (b *Browse) Stop(now Time) {
	b.e.now, b.sink = now, nil
	b.e.stopSearch(b)
	b.e.finish()
}

func (b *Browse) join(l *link) {
	if len(b.links) > 0 && !slices.Contains(b.links, l.Name) {
		return
	}
	for _, name := range b.names {
		t := l.topicFor(name.Wire(), dnssd.TypePTR)
		if slices.Contains(b.topics, t) {
			continue
		}
		b.topics = append(b.topics, t)
		t.watch(b)
		for _, en := range t.entries.items {
			b.notice(en)
		}
	}
}

func (b *Browse) leave(l *link) {
	b.topics = slices.DeleteFunc(b.topics, func(t *topic) bool {
		if t.link != l {
			return false
		}
		for _, en := range t.entries.items {
			if in := b.instances[idOf(en)]; in != nil {
				in.ptrs = nil
				in.update()
			}
		}
		t.unwatch(b)
		return true
	})
}

// idOf returns the instance that a PTR record lists. A record that lists none
// makes one that never resolves, and so is among the first to be evicted.
func idOf(ptr *entry) ID {
	r := ptr.record()
	name, ok := dnssd.InstanceOf(r)
	if !ok {
		name, _ = dnssd.NameFromWire(ptr.key)
	}
	return ID{ptr.topic.link.Name, name}
}

func (b *Browse) notice(ptr *entry) {
	if ptr.topic.typ != dnssd.TypePTR {
		return
	}
	id := idOf(ptr)
	in := b.instances[id]
	if in == nil {
		in = &instance{browse: b, id: id, txtBy: Never}
		b.instances[id] = in
		b.e.cache.size += instanceCost
	}
	in.ptrs = slices.DeleteFunc(in.ptrs, func(en *entry) bool { return en == ptr })
	if ptr.status != gone && (len(in.ptrs) < maxListings || ptr.key == id.Name.Wire()) {
		in.ptrs = append(in.ptrs, ptr)
	}
	b.e.touch(in)
}

// An instance is a service that a browse has seen listed on one link.
type instance struct {
	watch
	browse *Browse
	id     ID
	ptrs   []*entry

	reported   bool
	txtBy      Time            // when to stop waiting for the TXT record, or Never
	unresolved *linked.Element // its place among those that may be evicted
}

func (in *instance) notice(*entry) { in.browse.e.touch(in) }

func (in *instance) update() {
	b, e := in.browse, in.browse.e
	if len(in.ptrs) == 0 {
		in.end()
		return
	}
	service, err := in.resolve()
	e.waits.cancel(in)
	switch steadyAt := in.steadyAt(); {
	case err != nil:
		in.retract()
	case in.leaving(): // what was reported stands until it has gone
	case steadyAt > e.now:
		e.waits.set(in, steadyAt)
	default:
		for i, a := range service.Addrs {
			service.Addrs[i] = Zoned(a, in.id.Link)
		}
		service.Addrs = in.shareAddrs(service.Host, service.Addrs)
		in.reported = true
		b.sink.Set(in.id, service)
	}
	if in.reported {
		in.exempt()
		return
	}
	if in.unresolved == nil {
		in.unresolved = e.cache.unresolved.PushBack(in)
	}
	if slices.ContainsFunc(in.ptrs, func(ptr *entry) bool { return ptr.topic.awaitsAnswers() }) {
		for _, t := range in.topics {
			t.followUp()
		}
	}
}

// shareAddrs returns addrs in the memory that the host's other instances use. The
// cache is charged for an address once, however many services have it.
func (in *instance) shareAddrs(host dnssd.Name, addrs []netip.Addr) []netip.Addr {
	t := in.topics[slices.IndexFunc(in.topics, func(t *topic) bool { return t.typ == dnssd.TypeA && t.name.Equal(host) })]
	if !slices.Equal(t.addrs, addrs) {
		t.addrs = addrs
	}
	return t.addrs
}

// Zoned returns an address that was received on a link in a form that can be dialed.
func Zoned(a netip.Addr, link string) netip.Addr {
	if a.IsLinkLocalUnicast() {
		return a.WithZone(link) // which leaves IPv4 as it is
	}
	return a
}

// resolve builds the service from the cache, and watches all that it looked for.
func (in *instance) resolve() (dnssd.Service, error) {
	e, l := in.browse.e, in.ptrs[0].topic.link
	ptrs, topics := make([]dnssd.Record, 0, 4), make([]*topic, 0, 4)
	for _, ptr := range in.ptrs {
		ptrs = append(ptrs, ptr.record())
	}
	service, err := dnssd.Resolve(ptrs, func(name dnssd.Name, typ dnssd.RecordType) []dnssd.Record {
		t := l.topicFor(name.Wire(), typ)
		if !slices.Contains(topics, t) {
			topics = append(topics, t)
		}
		e.records = t.appendCurrent(e.records[:0])
		return e.records
	})
	watchOnly(in, topics)
	return service, err
}

// leaving reports whether the service has said goodbye, and its records are
// about to expire one after another.
func (in *instance) leaving() bool {
	stays := func(en *entry) bool { return en.status < leaving }
	return !slices.ContainsFunc(in.ptrs, stays) || !slices.ContainsFunc(in.topics, func(t *topic) bool {
		return t.typ == dnssd.TypeSRV && slices.ContainsFunc(t.entries.items, stays)
	})
}

// steadyAt returns when the service's records can be taken to be complete.
func (in *instance) steadyAt() Time {
	at, hasTXT := longAgo, false
	for _, t := range in.topics {
		hasTXT = hasTXT || t.typ == dnssd.TypeTXT && (t.answered() || t.denied())
		for _, en := range t.entries.items {
			if en.status == flushed && (t.typ == dnssd.TypeA || t.typ == dnssd.TypeAAAA) {
				at = max(at, en.expires-time.Second+rescueWait)
			}
		}
	}
	if hasTXT {
		in.txtBy = Never
		return at
	}
	in.txtBy = min(in.txtBy, in.browse.e.now+txtWait)
	return max(at, in.txtBy)
}

// retract reports the service as gone.
func (in *instance) retract() {
	if in.reported && in.browse.sink != nil {
		in.browse.sink.Delete(in.id)
	}
	in.reported, in.txtBy = false, Never
	in.browse.e.waits.cancel(in)
}

// exempt takes the instance off the list of those that may be evicted.
func (in *instance) exempt() {
	if in.unresolved != nil {
		in.browse.e.cache.unresolved.Remove(in.unresolved)
		in.unresolved = nil
	}
}

// end forgets an instance that is no longer listed.
func (in *instance) end() {
	if b := in.browse; b.instances[in.id] == in {
		in.retract()
		in.exempt()
		watchOnly(in, nil)
		delete(b.instances, in.id)
		b.e.cache.size -= instanceCost
	}
}

// Reconfirm queries again for the records of a service that is being browsed,
// and removes those that go unanswered for ten seconds (§10.4).
func (e *Engine) Reconfirm(now Time, id ID) {
	e.now = now
	for _, s := range e.searches.items {
		b, ok := s.(*Browse)
		if !ok || b.instances[id] == nil {
			continue
		}
		for _, t := range b.instances[id].topics {
			for _, en := range t.entries.items {
				if en.status < reconfirming {
					en.expireSoon(reconfirming, graceTime)
					t.askOnce()
				}
			}
		}
	}
	e.finish()
}
