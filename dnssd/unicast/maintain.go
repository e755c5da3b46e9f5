package unicast

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// addrPoll is how often this machine's addresses are looked at while in use.
const addrPoll = 2 * time.Second

// maintain keeps the publications on the server until the client is closed.
func (r *publisher) maintain() {
	nextAudit := func() time.Time { return time.Now().Add(r.cfg.TTL - jitter(r.cfg.TTL/10)) }
	audit := nextAudit()
	for r.ctx.Err() == nil {
		ctx, cancel := context.WithCancel(r.ctx)
		r.interrupt.Store(&cancel) // whoever calls it also wakes this loop
		if !time.Now().Before(audit) {
			r.audit(ctx)
			if r.busy.Lock(ctx) == nil {
				_ = r.removeStale(ctx) // it logs, and the next round tries again
				r.busy.Unlock()
			}
			audit = nextAudit()
		}
		pause := time.Until(r.repair(ctx, audit))
		cancel()
		if pause > 0 { // no timer that is due at once; see go.dev/issue/78156
			select {
			case <-r.ctx.Done():
			case <-r.wake:
			case <-time.After(pause):
			}
		}
	}
}

// repair writes one publication that is due or whose addresses have changed, so
// that others get the lock in between. It returns when to call it again, which is
// by next at the latest.
func (r *publisher) repair(ctx context.Context, next time.Time) time.Time {
	if r.busy.Lock(ctx) != nil {
		return next
	}
	defer r.busy.Unlock()
	if r.staleLeft {
		_ = r.removeStale(ctx) // it logs, and the next audit tries again
		r.staleLeft = false
	}
	now := time.Now()
	if r.followers > 0 && !now.Before(r.nextPoll) {
		r.nextPoll = now.Add(addrPoll)
		for _, p := range r.planned {
			r.recheck(p)
		}
	}
	if p := cmp.Or(r.renumbered(), r.overdue(now)); p != nil {
		r.rewrite(ctx, p)
		return now
	}
	if len(r.due) > 0 && r.due[0].due.Before(next) {
		next = r.due[0].due
	}
	if r.followers > 0 && r.nextPoll.Before(next) {
		next = r.nextPoll
	}
	return next
}

// renumbered returns the first of the rechecks whose host needs other addresses than
// at its last try, or nil. It clears those before it.
func (r *publisher) renumbered() *publication {
	type use struct {
		host   dnssd.Name
		source string
	}
	snapshot, wanted := r.snapshotAddrs(), make(map[use][]netip.Addr)
	for ; len(r.rechecks) > 0; r.rechecks = r.rechecks[1:] {
		p := r.rechecks[0]
		if plan := p.plan.Load(); plan != nil {
			u := use{plan.service.Host.Canonical(), plan.source}
			if _, ok := wanted[u]; !ok {
				wanted[u], _ = snapshot.hostAddrs(plan, r.sharing(p, plan)) // the write reports the error
			}
			if !slices.Equal(wanted[u], p.addrs) {
				return p
			}
		}
		p.rechecking, r.rechecks[0] = false, nil
	}
	return nil
}

// rewrite writes p again. A server that is down is so for all that are due.
func (r *publisher) rewrite(ctx context.Context, p *publication) {
	err := r.write(ctx, p, p.plan.Load())
	if ctx.Err() != nil {
		return
	}
	now := time.Now()
	r.settle(p, err)
	if err == nil {
		_ = r.removeStale(ctx) // the service itself is in place
	} else if errors.Is(err, ErrUnreachable) {
		for other := r.overdue(now); other != nil; other = r.overdue(now) {
			r.settle(other, err)
		}
	}
}

// audit makes due the publications whose records are not on the server as they
// were written. It asks without holding the lock.
func (r *publisher) audit(ctx context.Context) {
	if r.busy.Lock(ctx) != nil {
		return
	}
	r.keyless.Clear() // a server may have been given the key since
	r.sizes.expire()
	type subject struct {
		*publication
		was   *written
		addrs []netip.Addr
	}
	var subjects []subject
	for _, p := range r.planned {
		if p.failures == 0 {
			subjects = append(subjects, subject{p, p.state, p.state.addrs})
		}
	}
	a := auditor{Client: r.Client, answers: make(map[question]recordSet)}
	if len(subjects) > 0 {
		var w writer
		if w, a.err = r.writer(ctx); a.err == nil {
			a.server = w.zone.servers[0]
		}
	}
	r.busy.Unlock()

	subjects = slices.DeleteFunc(subjects, func(s subject) bool { return a.intact(ctx, s.was, s.addrs) })
	if r.busy.Lock(ctx) != nil {
		return
	}
	defer r.busy.Unlock()
	for _, s := range subjects {
		if s.state == s.was {
			r.setDue(s.publication, time.Now())
			if a.err == nil {
				r.cfg.Logger.Warn("records in DNS were lost or changed; if this repeats, another program may have the same owner", "name", s.was.plan.name)
			}
		}
	}
}

// An auditor compares records with those on the primary, asking for each set once.
type auditor struct {
	*Client
	server  string
	answers map[question]recordSet
	err     error // after a failure nothing counts as intact, and the update tells more
}

func (a *auditor) intact(ctx context.Context, w *written, addrs []netip.Addr) bool {
	p := w.plan
	want := p.records
	if p.hasHost() && !w.foreignHost {
		want = slices.Concat(want, a.hostRecords(p, addrs))
	}
	sets := map[question][]dnssd.Record{newQuestion(p.name, dnssd.TypePTR): nil}
	for _, r := range want {
		q := newQuestion(r.Name, r.Type)
		sets[q] = append(sets[q], r)
	}
	for q, set := range sets {
		got, ok := a.answers[q]
		if !ok && a.err == nil {
			var found answer
			found, a.err = a.signed().lookup(ctx, []string{a.server}, q)
			got = setOf(found.records)
			a.answers[q] = got
		}
		lacks := func(r dnssd.Record) bool { return !got.has(r) }
		shared := q.typ == dnssd.TypePTR && !q.name.Equal(p.name)
		if a.err != nil || slices.ContainsFunc(set, lacks) || !shared && len(got) > len(set) {
			return false
		}
	}
	return !w.foreignHost || writer{Client: a.Client, zone: &zone{servers: []string{a.server}}}.resolvesTo(ctx, p.service.Host, addrs)
}
