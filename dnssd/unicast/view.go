package unicast

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
)

// maxSRVs bounds the SRV records of one instance that are followed. With the size
// of a message, which bounds the instances, it bounds the memory of a browse.
const maxSRVs = 16

// A view is what one browse knows. It turns answers into events and into further
// questions, and has no goroutine, socket or clock.
type view struct {
	lists     []question
	events    *feed.Feed[dnssd.Name, dnssd.Service]
	entries   map[question]*entry
	instances map[dnssd.Name]*instance
	failures  []error // not yet reported

	// The state of an update.
	now   time.Time
	queue []question
}

// An entry is the last answer to a question. A failure leaves it as it was.
type entry struct {
	records  []dnssd.Record
	known    bool // there has been an answer
	failed   bool // the last try got none
	open     bool // the question is queued or has been sent
	slow     bool // it is open, and others that were sent with it have long been answered
	used     bool // an instance needs it
	stored   time.Time
	interval time.Duration // until it is asked again
}

type instance struct {
	ptrs   []dnssd.Record
	needs  []*entry
	broken bool // it was reported as unresolved
}

func newView(lists []dnssd.Name, events *feed.Feed[dnssd.Name, dnssd.Service]) *view {
	v := &view{events: events, entries: make(map[question]*entry), instances: make(map[dnssd.Name]*instance)}
	for _, name := range lists {
		q := newQuestion(name, dnssd.TypePTR)
		v.lists, v.entries[q] = append(v.lists, q), new(entry)
	}
	return v
}

// store takes in the result of an open question.
func (v *view) store(r result, now time.Time, interval time.Duration) {
	e := v.entries[r.question]
	e.open, e.slow, e.failed, e.stored, e.interval = false, false, r.err != nil, now, interval
	if r.err != nil {
		v.failures = append(v.failures, r.err)
		return
	}
	if r.typ == dnssd.TypeSRV && len(r.records) > maxSRVs {
		// The data begins with the priority, so these are the preferred ones.
		slices.SortFunc(r.records, func(a, b dnssd.Record) int { return cmp.Compare(a.Data, b.Data) })
		r.records = r.records[:maxSRVs]
	}
	e.records, e.known = r.records, true
}

// expire makes the answers about an instance expire, unless they are new.
func (v *view) expire(name dnssd.Name, now time.Time) {
	in := v.instances[name]
	if in == nil {
		return
	}
	for _, e := range append(v.listEntries(), in.needs...) {
		if age := now.Sub(e.stored); age >= time.Second {
			e.interval = min(e.interval, age)
		}
	}
}

func (v *view) listEntries() []*entry {
	entries := make([]*entry, len(v.lists))
	for i, q := range v.lists {
		entries[i] = v.entries[q]
	}
	return entries
}

// update reports what is known, adds to queue the questions that are due, and
// returns it with the time for the next update. It waits for a slow answer only
// if a service cannot do without it.
func (v *view) update(queue []question, now time.Time) ([]question, time.Time) {
	v.now, v.queue = now, queue
	lists := v.listEntries()
	// The lists are asked for together: a new instance must not show without the
	// subtype that says what it is.
	if slices.ContainsFunc(lists, v.due) {
		for _, q := range v.lists {
			v.ask(q)
		}
	}
	// While the servers are down, asking for every instance only adds to the load.
	alive := slices.ContainsFunc(lists, func(e *entry) bool { return e.known && !e.failed })
	if alive && !slices.ContainsFunc(lists, (*entry).awaited) {
		v.resolveAll()
	}

	if n := len(v.failures); n == 1 {
		v.events.Report(v.failures[0])
	} else if n > 1 {
		v.events.Report(fmt.Errorf("%w (and %d more questions failed)", v.failures[0], n-1))
	}
	v.failures = nil

	// Answers about IPv6 are the ones that a proxy is most often slow to give.
	last := func(q question) int {
		if q.typ == dnssd.TypeAAAA {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(v.queue, func(a, b question) int { return last(a) - last(b) })
	if alive {
		lists = slices.Collect(maps.Values(v.entries))
	}
	first := slices.MinFunc(lists, func(a, b *entry) int { return a.expiry().Compare(b.expiry()) })
	return v.queue, first.expiry().Add(jitter(first.interval / 10))
}

func (e *entry) awaited() bool { return e.open && !e.slow }

func (e *entry) expiry() time.Time { return e.stored.Add(e.interval) }

func (v *view) due(e *entry) bool { return !e.open && !v.now.Before(e.expiry()) }

func (v *view) ask(q question) {
	if e := v.entries[q]; !e.open {
		e.open, v.queue = true, append(v.queue, q)
	}
}

// resolveAll reports on every instance, and forgets the answers that none needs.
func (v *view) resolveAll() {
	for _, in := range v.instances {
		in.ptrs = nil
	}
	var order []dnssd.Name
	for _, list := range v.listEntries() {
		for _, ptr := range list.records {
			name, ok := dnssd.InstanceOf(ptr)
			if !ok {
				continue
			}
			in := cmp.Or(v.instances[name], new(instance))
			if in.ptrs == nil {
				order = append(order, name)
			}
			v.instances[name], in.ptrs = in, append(in.ptrs, ptr)
		}
	}
	for name, in := range v.instances {
		if in.ptrs == nil {
			delete(v.instances, name)
			v.events.Delete(name)
		}
	}
	for _, name := range order {
		v.resolve(name, v.instances[name])
	}
	for q, e := range v.entries {
		if !e.used && !e.open && q.typ != dnssd.TypePTR {
			delete(v.entries, q)
		}
		e.used = false
	}
}

// resolve reports on one instance, unless answers that matter are still to come.
func (v *view) resolve(name dnssd.Name, in *instance) {
	var waiting, unknown, unknownAddr bool
	in.needs = in.needs[:0]
	s, err := dnssd.Resolve(in.ptrs, func(name dnssd.Name, t dnssd.RecordType) []dnssd.Record {
		q := newQuestion(name, t)
		e := v.entries[q]
		if e == nil {
			e = new(entry)
			v.entries[q] = e
		}
		if v.due(e) {
			v.ask(q)
		}
		e.used, in.needs = true, append(in.needs, e)
		waiting = waiting || e.awaited()
		if t == dnssd.TypeA || t == dnssd.TypeAAAA {
			unknownAddr = unknownAddr || !e.known
		} else {
			unknown = unknown || !e.known
		}
		return e.records
	})
	switch {
	case waiting, unknown, unknownAddr && err != nil:
	case err == nil:
		in.broken = false
		v.events.Set(name, s)
	case !in.broken:
		in.broken = true
		v.events.Delete(name)
		v.events.Report(err)
	}
}
