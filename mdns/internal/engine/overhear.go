package engine

import (
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

// missWindow is how close two unanswered queries must be to count together.
const missWindow = time.Minute

// overhear learns from one packet of another's multicast query: which of our own
// questions it makes needless (§7.3), and which cached records ought to answer
// it (§10.5). Its known answers are never cached (§7.1).
func (ln *lane) overhear(q *inquiry, m *dnswire.Message) {
	e := ln.e
	// Failures are told only from whole queries: a lost packet of known answers
	// would make live records look dead. Our own queries run their full course.
	own := ln.isOwn(q.from)
	observe := m.Flags&dnswire.Truncated == 0 && !own
	observed := e.topics[:0]
	for i := range m.Questions {
		question := &m.Questions[i]
		t := ln.findTopic(question.Key, question.Type)
		if t == nil || !isIN(question) {
			continue
		}
		t.askedLast = t.askedLast && own
		if question.Unicast {
			continue
		}
		if t.aboutToAsk() && len(m.Authorities) == 0 && !slices.Contains(q.same, t) {
			q.same = append(q.same, t)
		}
		if observe && t.observed+firstInterval <= e.now { // a copy of a query is not a second one
			t.observed, observed = e.now, append(observed, t)
		}
	}
	if e.topics = observed; len(observed) == 0 && len(q.same) == 0 {
		return
	}

	query := e.newSerial()
	for i := range m.Answers {
		r := &m.Answers[i]
		t := ln.findTopic(r.Key, r.Type)
		en := ln.entries[entryKey{t, string(r.DataKey)}]
		if en != nil {
			en.listed = query
		}
		if t != nil && (en == nil || !en.known(e.now)) { // it holds back an answer that we need
			q.same = slices.DeleteFunc(q.same, func(o *topic) bool { return o == t })
		}
	}
	for _, t := range observed {
		for _, en := range t.entries.items {
			switch {
			case en.listed == query || !en.receivedIn[ln.family]:
			case en.missed+missWindow >= e.now:
				en.expireSoon(unanswered, graceTime)
			default:
				en.missed = e.now
			}
		}
	}
}
