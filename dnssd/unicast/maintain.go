package unicast

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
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
			if r.lock(ctx) == nil {
				_ = r.sweep(ctx) // it logs, and the next round tries again
				r.unlock()
			}
			audit = nextAudit()
		}
		wait := time.Until(r.repair(ctx, audit))
		cancel()
		if wait > 0 { // no timer that is due at once; see go.dev/issue/78156
			select {
			case <-r.ctx.Done():
			case <-r.wake:
			case <-time.After(wait):
			}
		}
	}
}

// repair writes one publication that is due or whose addresses have changed, so
// that others get a turn in between. It returns when to call it again, which is
// by next at the latest.
func (r *publisher) repair(ctx context.Context, next time.Time) time.Time {
	if r.lock(ctx) != nil {
		return next
	}
	defer r.unlock()
	hosts := make(map[dnssd.Name][]*plan)
	for _, p := range r.all {
		plan := p.plan.Load()
		host := plan.service.Host.Canonical()
		hosts[host] = append(hosts[host], plan)
	}
	survey := r.survey()
	type use struct {
		host    dnssd.Name
		follows bool
		links   string
	}
	wanted := make(map[use][]netip.Addr)
	now := time.Now()
	for _, p := range r.all {
		plan := p.plan.Load()
		u := use{plan.service.Host.Canonical(), plan.follows(), strings.Join(plan.links, "/")}
		if _, ok := wanted[u]; !ok {
			wanted[u], _ = survey.hostAddrs(plan, hosts[u.host]) // the write reports the error
		}
		if !slices.Equal(wanted[u], p.addrs) || !p.due.IsZero() && !now.Before(p.due) {
			r.rewrite(ctx, p)
			return now
		}
		if !p.due.IsZero() && p.due.Before(next) {
			next = p.due
		}
		if poll := now.Add(addrPoll); plan.follows() && poll.Before(next) {
			next = poll
		}
	}
	return next
}

// rewrite writes p again. A server that is down is so for all that are due.
func (r *publisher) rewrite(ctx context.Context, p *publication) {
	err := r.write(ctx, p, p.plan.Load())
	if ctx.Err() != nil {
		return
	}
	r.settle(p, err)
	if err == nil {
		_ = r.sweep(ctx) // the service itself is in place
	} else if errors.Is(err, ErrUnreachable) {
		for _, other := range r.all {
			if !other.due.IsZero() && other.due.Before(time.Now()) {
				r.settle(other, err)
			}
		}
	}
}

// audit makes due the publications whose records are not on the server as they
// were written. It asks without holding the turn.
func (r *publisher) audit(ctx context.Context) {
	if r.lock(ctx) != nil {
		return
	}
	type subject struct {
		*publication
		was   *written
		addrs []netip.Addr
	}
	var subjects []subject
	for _, p := range r.all {
		if p.backoff == 0 {
			subjects = append(subjects, subject{p, p.state, p.state.addrs})
		}
	}
	a := auditor{Client: r.Client, answers: make(map[question][]dnssd.Record)}
	if len(subjects) > 0 {
		var w writer
		if w, a.err = r.writer(ctx); a.err == nil {
			a.server = w.zone.servers[0]
		}
	}
	r.unlock()

	subjects = slices.DeleteFunc(subjects, func(s subject) bool { return a.intact(ctx, s.was, s.addrs) })
	if r.lock(ctx) != nil {
		return
	}
	defer r.unlock()
	for _, s := range subjects {
		if s.state == s.was {
			s.due = time.Now()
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
	answers map[question][]dnssd.Record
	err     error // after a failure nothing counts as intact, and the update tells more
}

func (a *auditor) intact(ctx context.Context, w *written, addrs []netip.Addr) bool {
	p := w.plan
	want := p.records
	if p.hasHost() && !w.borrowed {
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
			found, a.err = a.lookup(ctx, []string{a.server}, q)
			got, a.answers[q] = found.records, found.records
		}
		shared := q.typ == dnssd.TypePTR && !q.name.Equal(p.name)
		if a.err != nil || !containsAll(got, set) || !shared && !containsAll(set, got) {
			return false
		}
	}
	return !w.borrowed || writer{Client: a.Client, zone: &zone{servers: []string{a.server}}}.leadsTo(ctx, p.service.Host, addrs)
}
