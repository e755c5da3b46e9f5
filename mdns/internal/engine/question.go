package engine

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// The intervals of a series of queries, which double (§5.2).
const (
	firstInterval = time.Second
	maxInterval   = time.Hour
)

// answerWindow is how long after a query a response is taken to answer it (§6).
const answerWindow = 2 * time.Second

// followUpDelay is the least that a query for a missing record waits. A responder
// may split a service between two packets, and the second needs time to arrive.
const followUpDelay = 10 * time.Millisecond

// A question is the querier's state for a topic.
type question struct {
	timer // the next query, of the series or a single one

	seriesAt  Time          // the next of the series, or Never
	interval  time.Duration // from the last of the series to seriesAt; 0 before the first
	askedAt   Time
	askedLast bool // that query was our own, and no other host has asked since
	once      bool // a single query is wanted, to refresh a record
	unicast   bool // the next query asks for a unicast response (§5.4)
	complete  bool // every responder has had time to answer
	covered   [medium.Families]bool
}

// askTime returns when to send a first query: after a random delay (§5.2), which
// the questions that start together share.
func (l *link) askTime() Time { return l.e.share(&l.askAt, minDelay, maxDelay) }

// share returns *at if that is at least lo from now. Otherwise it first moves *at to
// a random time from lo to hi after now.
func (e *Engine) share(at *Time, lo, hi time.Duration) Time {
	if *at < e.now+lo {
		*at = e.after(lo, hi)
	}
	return *at
}

// review starts or ends the series, after a change to watchers or entries.
func (t *topic) review() {
	switch wanted := t.unwatched == nil && !t.answered() && !t.denied() && inScope(t.name); {
	case wanted && t.seriesAt == Never:
		t.startSeries()
	case !wanted:
		t.seriesAt, t.once = Never, t.once && t.unwatched == nil
		if !t.once {
			t.link.questions.cancel(t)
		}
	}
}

func (t *topic) startSeries() {
	t.seriesAt, t.interval = max(t.link.askTime(), t.askedAt+firstInterval), 0
	t.covered = [medium.Families]bool{}
	t.link.questions.setBy(t, t.seriesAt)
}

// awaitsAnswers reports whether the link's latest query for t is ours, and recent.
func (t *topic) awaitsAnswers() bool { return t.askedLast && t.link.e.now <= t.askedAt+answerWindow }

// followUp brings the first query for t forward, because an answer to our own query
// lacked it. The random delay of §5.2 keeps queriers from acting in step. Only the
// one that asked last shortens it, so the others hear its query before theirs is due
// (§7.3). Questions that come up together share a packet.
func (t *topic) followUp() {
	l := t.link
	if t.seriesAt == Never || t.interval > 0 {
		return
	}
	at := l.e.share(&l.followUpAt, followUpDelay, minDelay)
	t.seriesAt = min(t.seriesAt, max(at, t.askedAt+firstInterval))
	l.questions.setBy(t, t.seriesAt)
}

// askOnce sends one query as soon as it may.
func (t *topic) askOnce() {
	if t.unwatched == nil && inScope(t.name) {
		t.once = true
		t.link.questions.setBy(t, max(t.link.e.now, t.askedAt+firstInterval))
	}
}

// askAgain restarts every series on a link that has just come up (§5.4).
func (l *link) askAgain() {
	open := slices.Clone(l.questions.heap)
	slices.SortFunc(open, func(a, b scheduled[*topic]) int { return cmp.Compare(a.order, b.order) })
	for _, s := range open {
		if t := s.item; t.seriesAt != Never {
			t.startSeries()
			t.unicast = l.e.cfg.Exclusive
		}
	}
}

// asked notes that a query has gone out. If it counts for the series, the next
// comes after twice the interval, and the extra time.
func (t *topic) asked(series bool, extra time.Duration) {
	now := t.link.e.now
	t.askedAt, t.once, t.unicast, t.covered = now, false, false, [medium.Families]bool{}
	switch {
	case t.seriesAt == Never:
		t.link.questions.cancel(t)
		return
	case series:
		t.complete = t.complete || t.interval > 0
		waited := t.interval + max(0, now-t.seriesAt)
		if t.interval == 0 {
			waited = firstInterval / 2
		}
		t.interval = min(2*waited, maxInterval) + extra
		t.seriesAt = now + t.interval
	}
	t.link.questions.set(t, max(t.seriesAt, now+firstInterval))
}

// aboutToAsk reports whether another host's query can stand in for our next (§7.3).
func (t *topic) aboutToAsk() bool {
	return t.scheduled() && (t.once || t.interval == 0 || t.seriesAt-t.link.e.now <= t.interval/2)
}

// askedByAnother treats our query as sent in one family (§7.3).
func (t *topic) askedByAnother(f medium.Family) {
	if !t.aboutToAsk() {
		return
	}
	t.covered[f] = true
	for ln := range t.link.eachLane {
		if !t.covered[ln.family] {
			return
		}
	}
	// The extra time keeps all who received the query from sending the next at once.
	t.asked(!t.once, t.link.askTime()-t.link.e.now)
	t.askedLast = false
}

// sendQuestions sends about a packet of the questions that are due, in each lane.
func (l *link) sendQuestions() {
	e, w := l.e, &l.e.w
	due := e.topics[:0]
	w.Reset()
	for t, ok := l.questions.first(e.now); ok; t, ok = l.questions.first(e.now) {
		if w.Question(t.wire, t.typ, dnswire.ClassIN); w.Len() > l.room(medium.IPv6) {
			break
		}
		l.questions.cancel(t)
		due = append(due, t)
	}
	for ln := range l.eachLane {
		ln.sendQuery(due)
	}
	for _, t := range due {
		t.asked(t.seriesAt <= e.now, 0)
		t.askedLast = true
	}
	e.topics = due
}

// sendQuery sends the questions and their known answers, which go on in more
// packets if need be (§7.1, §7.2).
func (ln *lane) sendQuery(topics []*topic) {
	w, now := &ln.e.w, ln.e.now
	w.Reset()
	for _, t := range topics {
		if t.covered[ln.family] {
			continue
		}
		class := dnswire.ClassIN
		if t.unicast {
			class |= dnswire.TopBit
			ln.expectUnicast(t.key)
		}
		w.Question(t.wire, t.typ, class)
	}
	for _, t := range topics {
		if t.covered[ln.family] || t.typ != dnssd.TypePTR {
			continue
		}
		for _, en := range t.entries.items {
			for en.known(now) {
				mark := w.Mark()
				w.Record(dnswire.Answer, t.wire, t.typ, dnswire.ClassIN, uint32((en.expires-now)/time.Second), en.data)
				if w.Len() <= ln.room(ln.family) {
					break
				}
				w.Rewind(mark)
				ln.multicast(dnswire.Truncated)
				w.Reset()
			}
		}
	}
	if !w.Empty() {
		ln.multicast(0)
	}
}

// expectUnicast notes that a QU question for key is going out.
func (l *link) expectUnicast(key string) {
	now := l.e.now
	if now >= l.pruneQU {
		maps.DeleteFunc(l.askedQU, func(_ string, until Time) bool { return until < now })
		l.pruneQU = now + answerWindow
	}
	l.askedQU[key] = now + answerWindow
}

// solicited reports whether a unicast response answers a recent QU question (§6).
func (l *link) solicited(m *dnswire.Message) bool {
	for i := range m.Records {
		if until, ok := l.askedQU[string(m.Records[i].Key)]; ok && l.e.now <= until {
			return true
		}
	}
	return false
}
