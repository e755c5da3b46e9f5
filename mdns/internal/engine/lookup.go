package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// gatherTime is how long a lookup collects shared answers: the delays of a first
// query and of its answers, and some to spare.
const gatherTime = 2*maxDelay + 60*time.Millisecond

// An Answer is a record and the link that it was received on.
type Answer struct {
	Link   string
	Record dnssd.Record
}

// A Lookup is a search that ends with its first answer.
type Lookup struct {
	watch
	e        *Engine
	name     dnssd.Name
	types    []dnssd.RecordType
	gatherBy Time
	done     func([]Answer) // nil once it has ended
}

// Lookup asks for the records of name that have one of types. It calls done once,
// perhaps before it returns, with the answers, or with none if they are denied.
func (e *Engine) Lookup(now Time, name dnssd.Name, types []dnssd.RecordType, done func([]Answer)) (*Lookup, error) {
	if !inScope(name) {
		return nil, fmt.Errorf("%w name %v: multicast DNS serves only %v and reverse names (RFC 6762 §3, §4)", dnssd.ErrInvalid, name, local)
	}
	lu := &Lookup{e: e, name: name, types: types, gatherBy: now + gatherTime, done: done}
	e.startSearch(now, lu)
	e.waits.set(lu, lu.gatherBy)
	e.touch(lu)
	e.finish()
	return lu, nil
}

// Stop ends the lookup, if it has not ended.
func (lu *Lookup) Stop(now Time) {
	lu.e.now = now
	lu.end()
	lu.e.finish()
}

func (lu *Lookup) end() {
	lu.done = nil
	lu.e.waits.cancel(lu)
	lu.e.searches.remove(lu)
	watchOnly(lu, nil)
}

func (lu *Lookup) join(l *link) {
	for _, typ := range lu.types {
		t := l.topicFor(lu.name.Wire(), typ)
		t.watch(lu)
		lu.topics = append(lu.topics, t)
	}
}

func (lu *Lookup) leave(l *link) {
	watchOnly(lu, slices.DeleteFunc(slices.Clone(lu.topics), func(t *topic) bool { return t.link == l }))
}

func (lu *Lookup) notice(*entry) { lu.e.touch(lu) }

func (lu *Lookup) update() {
	if lu.done == nil {
		return
	}
	var answers []Answer
	for _, t := range lu.topics {
		t.complete = t.complete || lu.e.now >= lu.gatherBy
		answers = t.link.appendAnswers(answers, t.key, t.typ, t.complete)
	}
	denied := func(typ dnssd.RecordType) bool {
		return slices.ContainsFunc(lu.topics, func(t *topic) bool { return t.typ == typ && t.denied() })
	}
	if len(answers) > 0 || !slices.ContainsFunc(lu.types, func(typ dnssd.RecordType) bool { return !denied(typ) }) {
		lu.done(answers)
		lu.end()
	}
}

// Cached returns what a lookup would answer at once, without asking.
func (e *Engine) Cached(now Time, name dnssd.Name, typ dnssd.RecordType) []Answer {
	e.now = now
	var answers []Answer
	for _, l := range e.links {
		answers = l.appendAnswers(answers, name.Canonical().Wire(), typ, false)
	}
	return answers
}

// appendAnswers appends the cached records of a key and type. It leaves out
// shared ones that were merely overheard, since they may be a part of the truth.
func (l *link) appendAnswers(answers []Answer, key string, typ dnssd.RecordType, complete bool) []Answer {
	for _, t := range l.topics[key] {
		if (t.typ == typ || typ == dnssd.TypeANY && t.typ != dnssd.TypeNSEC) && (complete || t.complete || t.answered()) {
			for _, r := range t.appendCurrent(nil) {
				answers = append(answers, Answer{l.Name, r})
			}
		}
	}
	return answers
}
