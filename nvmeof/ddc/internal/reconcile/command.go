package reconcile

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

const (
	// maxBatch is the most entries in one command. It bounds the work that a refusal wastes.
	maxBatch = 512

	// gracePeriod is how long a CDC may still carry out an unanswered command after its
	// connection has ended.
	gracePeriod = 30 * time.Second

	// earlierRun is how long the connection of an earlier run, and a command on it,
	// may last at a CDC: a Keep Alive Timeout and the time for one command.
	earlierRun = 45 * time.Second
)

// An Op is a kind of command.
type Op uint8

// The operations.
const (
	None       Op = iota
	Read          // find out what the CDC holds, and pass that to [Record.Learn]
	Register      // by DIM (§8.3.2.2.1)
	Deregister    // by DIM
	Kickstart     // ask for a pull (§8.3.2.2.2)
	ReadZones     // get our zone group, and pass it to [Record.LearnZones]
	SetZones      // replace it, or without Zones remove it
	numOps
)

// A Command is something to do at a CDC. Its result goes to [Record.Done].
type Command struct {
	Op      Op
	Entries []fabrics.Entry
	Zones   []zoning.Zone
}

// A sent is a command whose outcome is unknown.
type sent struct {
	Command
	record   *Record
	before   []heldEntry // what the record had for each entry
	group    group       // of SetZones
	outdated bool        // the offers have changed since it was sent
	until    time.Time   // the CDC may act on it until then
}

// A try holds the failures of an operation, and when it may next be attempted.
type try struct {
	at       time.Time
	failures int
	err      error
}

// IsRefusal reports whether err is an answer of the CDC, and not the lack of one.
func IsRefusal(err error) bool { return errors.As(err, new(*nvmetcp.StatusError)) }

// resetBackoff ends the back-offs, because the next command differs from the one that failed.
func (r *Record) resetBackoff() {
	r.tries[Register].at, r.tries[Deregister].at, r.tries[Kickstart].at = time.Time{}, time.Time{}, time.Time{}
	r.tries[SetZones].at, r.sent.outdated = time.Time{}, true
}

// Next returns the command to carry out now. If there is none, call it again after the next
// event, or at wake unless that is zero.
//
// Zones go first, and then new entries, so that a subsystem that moves is never absent. If
// the CDC refuses those, the removals still go ahead, because they may make room.
func (r *Record) Next(now time.Time) (_ Command, wake time.Time) {
	r.sort(now)
	due := func(at time.Time) bool {
		if at.After(now) && (wake.IsZero() || at.Before(wake)) {
			wake = at
		}
		return !at.IsZero() && !at.After(now)
	}
	ready := func(op Op, work bool) bool {
		if !work {
			r.tries[op] = try{}
		}
		return work && (r.tries[op].at.IsZero() || due(r.tries[op].at))
	}
	read, adds := due(r.tries[Read].at) || due(r.recheck), len(r.queues[toAdd]) > 0
	removals := toRemove
	if len(r.queues[toRemove]) == 0 {
		removals = toTry
	}
	add := ready(Register, adds && !r.s.Pull)
	remove := ready(Deregister, len(r.queues[removals]) > 0 && (!adds || !r.s.Pull || r.s.withdrawn))
	zoneOp := r.zoneOp()
	zone := ready(SetZones, zoneOp != None)
	switch {
	case read && (r.tries[Read].failures == 0 || !zone && !add && !remove): // A failing read delays no other command.
		if r.tries[Read].at = (time.Time{}); due(r.recheck) {
			r.recheck = time.Time{}
			r.markZonesUnknown()
		}
		return r.send(Read, nil), time.Time{}
	case zone:
		return r.sendZones(zoneOp), time.Time{}
	case add:
		return r.send(Register, &r.queues[toAdd]), time.Time{}
	case remove:
		return r.send(Deregister, &r.queues[removals]), time.Time{}
	case r.s.Pull && due(r.kickstartAt(now)):
		r.ask(now)
		return r.send(Kickstart, nil), time.Time{}
	}
	if len(r.queues[inGrace]) > 0 {
		due(r.sorted.Add(graceCheck))
	}
	for _, c := range r.s.late {
		due(c.until)
	}
	return Command{}, wake
}

// send takes a command's entries from a queue. It updates the record as if the command had
// succeeded, so that the answer does not overwrite an event that makes those entries
// unknown meanwhile.
func (r *Record) send(op Op, queue *[]endpoint.Key) Command {
	r.sent = sent{Command: Command{Op: op}, record: r}
	should, _ := r.Links()
	for ; queue != nil && len(*queue) > 0 && len(r.sent.Entries) < maxBatch; *queue = (*queue)[1:] {
		k := (*queue)[0]
		h := r.held[k]
		if delete(r.held, k); op == Register {
			want, _ := r.wanted(k, should)
			h = heldEntry{entry: want.Entry, confirmed: true, shown: h.shown}
			r.held[k] = h
		}
		r.sent.Entries, r.sent.before = append(r.sent.Entries, h.entry), append(r.sent.before, h)
	}
	return r.sent.Command
}

// Done takes the result of the last command.
func (r *Record) Done(now time.Time, err error) {
	c, t := r.sent, &r.tries[r.sent.Op]
	r.sent = sent{}
	if c.Op != Register {
		for _, p := range r.peers() {
			p.zones.planned = false
		}
	}
	if c.Op == ReadZones || c.Op == SetZones {
		r.zonesDone(now, c, err)
		return
	}
	if c.Op == Deregister {
		r.invalidatePeers(c, err == nil) // After an error too, since the CDC may have removed some.
		if c.before[0].guessed && !r.s.withdrawn && (errors.Is(err, nvmetcp.ErrDenied) || errors.Is(err, errors.ErrUnsupported)) {
			err = nil // The entries belong to another DDC.
		}
	}
	if err == nil {
		if c.Entries != nil {
			*t = try{}
			r.verify(now)
		}
		return
	}
	for _, h := range c.before {
		h.confirmed = false
		r.hold(endpoint.KeyOf(h.entry), h)
	}
	if c.Entries != nil && !IsRefusal(err) {
		c.until = now.Add(gracePeriod)
		r.s.late = append(r.s.late, c)
	}
	if c.Op == Register {
		err = fmt.Errorf("%d entries are not registered: %w", len(c.Entries)+len(r.queues[toAdd]), err)
	}
	// At the limit, the retries cost the CDC at most one entry a second.
	limit := max(5*time.Second, time.Duration(len(c.Entries))*time.Second)
	t.failures, t.err = t.failures+1, err
	if t.at = now; !c.outdated || c.Op == Read {
		t.at, r.failed = now.Add(wait.Backoff{First: limit / 25, Limit: limit}.After(t.failures)), true
	}
}

// invalidatePeers marks as unknown, in the peers of r, the entries that c may have changed.
// If c was acknowledged, it may also have made room, so the peers retry at once.
func (r *Record) invalidatePeers(c sent, acked bool) {
	for _, p := range r.peers() {
		for _, e := range c.Entries {
			if k := endpoint.KeyOf(e); c.Op == Deregister || !p.held[k].entry.Equal(e) {
				p.markUnknown(k)
			}
		}
		if p.pull.generation = 0; p.sent.Op == Read {
			p.sent.Entries = append(p.sent.Entries, c.Entries...) // The reading in flight may predate c.
		}
		if acked {
			p.resetBackoff()
		}
	}
}

// expire ends the grace periods that are over. It assumes that the CDC carried out each of
// those commands at the last moment.
func (s *State) expire(now time.Time) {
	for ; len(s.late) > 0 && !s.late[0].until.After(now); s.late = slices.Delete(s.late, 0, 1) {
		c := s.late[0]
		for _, p := range c.record.peers() {
			if p.zones.planned = false; c.Op == SetZones {
				p.markZonesUnknown()
			}
		}
		for _, e := range c.Entries {
			if _, held := c.record.held[endpoint.KeyOf(e)]; !held && c.Op == Register {
				c.record.hold(endpoint.KeyOf(e), heldEntry{entry: e})
			}
		}
		c.record.invalidatePeers(c, false)
	}
}

// inFlight returns the commands of r and its peers that the CDC may yet carry out.
func (r *Record) inFlight() []sent {
	peers := r.peers()
	commands := slices.DeleteFunc(slices.Clone(r.s.late), func(c sent) bool { return !slices.Contains(peers, c.record) })
	for _, p := range peers {
		commands = append(commands, p.sent)
	}
	return commands
}

// awaitsOutdatedCommand reports whether the CDC may still carry out a command that is no
// longer wanted.
func (r *Record) awaitsOutdatedCommand() bool {
	should, may := r.Links()
	return slices.ContainsFunc(r.inFlight(), func(c sent) bool {
		return c.Op == SetZones && !c.group.equal(r.zones.wanted) || slices.ContainsFunc(c.Entries, func(e fabrics.Entry) bool {
			want, wanted := r.wanted(endpoint.KeyOf(e), should)
			_, allowed := r.wanted(endpoint.KeyOf(e), may)
			return c.Op == Deregister && wanted || c.Op == Register && (!allowed || wanted && !want.Entry.Equal(e))
		})
	})
}
