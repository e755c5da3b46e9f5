package reconcile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
)

// A Record is what one CDC, reached on one link, is known to hold.
type Record struct {
	s                          *State
	id, instance, discoveredOn string
	nqn                        fabrics.NQN // empty if it has no unique one
	links                      []string    // where the CDC has been discovered; a link that fails stays
	since                      time.Time   // when the grace periods for stale entries began

	held    map[endpoint.Key]heldEntry // a key that is not here is absent at the CDC
	changed map[endpoint.Key]bool      // the keys to sort into the queues
	queues  [numQueues][]endpoint.Key
	sorted  time.Time // when that was last done, or zero if it is due
	sent    sent      // the command in flight
	tries   [numOps]try
	recheck time.Time // when to check for the effects of an earlier run's commands

	up, left bool
	lost     error // why it is not up, until all is well again
	failed   bool  // a try has failed since the last withdrawal
	unread   bool  // held has not been compared with the CDC yet
	exact    bool  // the CDC gives exact readings
	synced   bool  // it has been up to date on this connection
	cleared  bool  // it held nothing when it was last up to date
	pull     pull
	zones    zones
}

// A heldEntry is an entry that a CDC has from us, or may have.
type heldEntry struct {
	entry     fabrics.Entry
	confirmed bool // the CDC is known to have exactly this entry; otherwise the outcome is unknown
	found     bool // this run did not send it
	guessed   bool // it may be another DDC's
	shown     bool // the CDC's discovery log had it
	relayed   bool // the peers have been told to remove it
}

// peers returns the records that may be of the same CDC, r among them.
func (r *Record) peers() []*Record {
	return slices.DeleteFunc(slices.Clone(r.s.records), func(p *Record) bool {
		return p != r && (p.links == nil || r.links == nil || p.nqn != r.nqn)
	})
}

// Links returns the links whose entries the CDC should hold, and the links whose entries it
// may keep.
func (r *Record) Links() (should, may []string) {
	for _, p := range r.peers() {
		if p == r || r.nqn != "" {
			should = append(should, p.links...)
		} else if !p.left {
			may = append(may, p.links...)
		}
	}
	return should, slices.Concat(should, may, r.pull.links)
}

// Identify records the CDC's NQN and the link on which it was reached, and reports whether
// either is new. An empty NQN stands for one that is not unique.
func (r *Record) Identify(now time.Time, nqn fabrics.NQN, link string) bool {
	if r.links != nil && r.nqn != nqn { // Another CDC has taken its place.
		old := *r
		old.id, old.up, old.sent = "", false, sent{}
		r.s.add(&old)
		old.Leave(now)
		r.links, r.held, r.changed = nil, make(map[endpoint.Key]heldEntry), make(map[endpoint.Key]bool)
		r.zones = zones{}
	}
	if slices.Contains(r.links, link) {
		return false
	}
	if r.links == nil {
		r.nqn, r.since, r.recheck = nqn, now, now.Add(earlierRun)
	}
	r.links = append(r.links, link)
	for _, p := range r.peers() {
		p.changeAll()
	}
	return true
}

// Connected begins a connection, or with Pull a series of pulls. The CDC may have
// restarted since the last.
func (r *Record) Connected(now time.Time) {
	r.up, r.exact, r.zones.written = true, false, false
	r.markZonesUnknown()
	r.restart(now)
	r.markAllUnknown()
}

// restart forgets the failures, and schedules a comparison of held with the CDC.
func (r *Record) restart(now time.Time) {
	r.unread, r.pull = true, pull{}
	if r.tries = [numOps]try{Read: {failures: r.tries[Read].failures}}; !r.s.Pull || r.s.withdrawn {
		r.tries[Read].at = now
	}
}

// Lost ends what Connected began, or a try to connect. The error is nil if the
// caller broke that off.
func (r *Record) Lost(err error) {
	r.up, r.synced, r.lost, r.failed = false, false, cmp.Or(err, r.lost), r.failed || err != nil
	r.changeAll()
}

// Leave says that the CDC is neither advertised nor connected.
func (r *Record) Leave(now time.Time) {
	r.left = true
	for _, p := range r.peers() {
		if r.nqn == "" {
			p.since = now // They may be one CDC, whose other link will return.
			p.changeAll()
		}
	}
	r.s.records = slices.DeleteFunc(r.s.records, func(p *Record) bool { return p == r && r.links == nil })
}

func (r *Record) hold(k endpoint.Key, h heldEntry) { r.held[k], r.changed[k] = h, true }

// markUnknown marks the entry with a key as unknown, because the CDC may no longer have it.
func (r *Record) markUnknown(k endpoint.Key) {
	if h, ok := r.held[k]; ok {
		h.confirmed = false
		r.hold(k, h)
	}
}

func (r *Record) markAllUnknown() {
	for k := range r.held {
		r.markUnknown(k)
	}
	r.changeAll()
}

func (r *Record) changeAll() {
	r.sorted, r.zones.planned = time.Time{}, false
	for k := range r.held {
		r.changed[k] = true
	}
	for k := range r.s.offers {
		if r.up {
			r.changed[k] = true
		}
	}
}

// A Status is the state of a record, as package ddc documents it.
type Status struct {
	Registered, Pending bool
	Err                 error
}

// Status returns the state of r.
func (r *Record) Status(now time.Time) Status {
	if !r.up {
		return Status{Pending: true, Err: r.lost}
	}
	r.sort(now)
	busy := r.unread || r.overtaken() || r.sent.Entries != nil || len(r.queues[toAdd])+len(r.queues[toRemove])+len(r.queues[toTry]) > 0
	var zoneErr error
	if r.zoneOp() != None || len(r.queues[toZone]) > 0 {
		busy, zoneErr = true, r.tries[SetZones].err
	}
	if !busy {
		r.synced, r.cleared, r.lost = true, r.s.withdrawn, nil
	}
	err := cmp.Or(zoneErr, r.tries[Register].err, r.tries[Deregister].err, r.tries[Read].err, r.tries[Kickstart].err, r.lost)
	return Status{r.synced && !r.cleared && err == nil, busy || err != nil || r.awaitsOutdatedCommand(), err}
}

// Withdrawal reports whether every CDC has either removed all the entries or failed, since
// the last withdrawal began. The error names each CDC that may still have entries, with
// cause if its attempt is still running. For a CDC with a unique NQN, success on one link
// is enough, unless we are pushing on another.
func (s *State) Withdrawal(now time.Time, cause error) (over bool, all error) {
	over = true
	for _, r := range s.records {
		err, shared := r.Status(now).Err, r.nqn != "" && (!r.up || s.Pull)
		switch {
		case slices.ContainsFunc(r.peers(), func(p *Record) bool { return (p == r || shared) && !p.Status(now).Pending }),
			r.left && len(r.held) == 0:
			continue
		case r.left:
			err = errors.New("it has gone, and may come back with the entries")
		case !r.failed || err == nil:
			over, err = false, cause
		}
		if err = fmt.Errorf("de-register from %q: %w", r.instance, err); all != nil {
			err = fmt.Errorf("%w; %w", all, err)
		}
		all = err
	}
	return over, all
}
