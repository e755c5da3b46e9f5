package reconcile

import (
	"errors"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

const (
	pullDelay   = 5 * time.Second  // for a CDC to pull, before it is asked again
	pullTimeout = 15 * time.Second // for it to pull or to store, before that counts as a failure
	pullRenewal = time.Minute      // between kickstarts, for a CDC without a persistent connection
	maxPullWait = 10 * time.Minute // between tries at a CDC that does not store
)

// A pull is the state of a CDC's reading of our log.
type pull struct {
	awaited    bool      // a kickstart has been sent, and the CDC has not pulled since
	at         time.Time // when it last pulled
	generation uint64    // the generation that it read then, until that counts as stored
	storing    bool      // that generation may differ from what it holds, and is not known to be stored
	persistent bool      // it has a persistent connection, and gets an event for each change
	links      []string  // the links on which it reads, whose entries it is shown
	misses     int       // the readings in a row that showed that it had not stored the log
	verifying  bool      // a withdrawal is being read back
}

// Pulled notes that the CDC has begun to read a generation of our log.
func (r *Record) Pulled(now time.Time, generation uint64, persistent bool) {
	if r.s.Pull && r.up && (!r.s.withdrawn || r.pull.verifying) {
		r.pull.awaited, r.pull.at, r.pull.generation, r.pull.persistent = false, now, generation, persistent
		r.pull.storing = r.pull.storing || len(r.queues[toAdd]) > 0 || generation < r.s.offered
		r.tries[Read].at, r.tries[Kickstart].err, r.unread = now, nil, r.unread || r.exact
		r.tries[Kickstart].at = now.Add(wait.Backoff{First: pullTimeout, Limit: maxPullWait}.After(r.tries[Kickstart].failures))
	}
}

// overtaken reports whether the CDC may yet store a log that has since changed.
func (r *Record) overtaken() bool { return r.pull.storing && r.pull.generation < r.s.offered }

// Puller reports whether the CDC has pulled, and whether it asked for a persistent connection.
func (r *Record) Puller() (came, persistent bool) { return !r.pull.at.IsZero(), r.pull.persistent }

// kickstartAt returns when to ask for a pull, or zero.
func (r *Record) kickstartAt(now time.Time) time.Time {
	t := &r.tries[Kickstart]
	switch behind := len(r.queues[toAdd]) > 0 || !r.s.withdrawn && (r.unread || r.pull.awaited || r.overtaken()); {
	case !behind:
		if *t = (try{}); !r.pull.persistent && !r.s.withdrawn {
			return r.pull.at.Add(pullRenewal)
		}
	case t.at.IsZero() && r.pull.persistent:
		t.at = now.Add(pullDelay)
	case t.at.IsZero():
		t.at = now
	}
	return t.at
}

// ask notes a kickstart.
func (r *Record) ask(now time.Time) {
	t := &r.tries[Kickstart]
	if r.pull.awaited && t.failures > 1 {
		t.err = errors.New("the CDC took the kickstart but has not come to pull")
	}
	r.pull.awaited, t.failures = true, t.failures+1
	t.at = now.Add(wait.Backoff{First: pullDelay, Limit: pullTimeout}.After(t.failures))
}

// assumePullStored assumes that a CDC which gives no exact reading has stored what it pulled.
func (r *Record) assumePullStored(now time.Time) {
	if r.pull.generation >= r.s.Generation {
		r.sort(now)
		should, _ := r.Links()
		for _, k := range r.queues[toAdd] {
			want, wanted := r.wanted(k, should)
			if r.hold(k, heldEntry{entry: want.Entry, confirmed: true}); !wanted {
				delete(r.held, k)
			}
		}
		r.unread, r.pull.storing = false, false
	} else if r.pull.generation > 0 {
		r.resetBackoff()
	}
	r.pull.generation = 0
}

// confirmPull schedules another reading while the CDC's record differs from our log.
func (r *Record) confirmPull(now time.Time) {
	if r.sort(now); !r.s.Pull || len(r.queues[toAdd]) == 0 {
		r.pull.misses, r.pull.storing = 0, r.overtaken()
		return
	}
	t := &r.tries[Read]
	if r.pull.misses++; r.pull.misses > 4 && !r.pull.at.IsZero() {
		t.err, r.failed = errors.New("the CDC has not stored what it pulled"), true
	}
	if t.at.IsZero() {
		t.at = now.Add(wait.Backoff{First: 200 * time.Millisecond, Limit: maxPullWait}.After(r.pull.misses))
	}
}

// verify schedules a reading after a withdrawal, because DIM does not remove the entries
// that a CDC pulls from another of our addresses.
func (r *Record) verify(now time.Time) {
	if r.s.Pull && r.s.withdrawn && r.exact && !r.pull.verifying && len(r.queues[toRemove]) == 0 {
		r.pull.verifying, r.unread, r.tries[Read].at = true, true, now
	}
}
