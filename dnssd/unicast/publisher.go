package unicast

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// closeTimeout bounds a withdrawal, so that a dead server does not hold up an exit.
	closeTimeout = 3 * time.Second

	// maxBackoff bounds the wait between tries, which doubles from one second.
	maxBackoff = 30 * time.Second
)

// A publisher keeps the publications of a client on the server. They share host
// names, so they take turns.
type publisher struct {
	*Client
	wake      chan struct{}
	interrupt atomic.Pointer[context.CancelFunc] // ends the present round of maintain
	turn      chan struct{}                      // holds a value while someone has the turn, which guards the rest

	all       []*publication
	ledger    ledger
	zone      *zone     // nil until it is found, and after a failure
	notBefore time.Time // of the first update
	running   bool      // maintain has been started
}

func (r *publisher) init(c *Client) {
	r.Client, r.ledger = c, newLedger()
	r.wake, r.turn = make(chan struct{}, 1), make(chan struct{}, 1)
	if c.cfg.Lease > 0 {
		r.notBefore = time.Now().Add(jitter(3 * time.Second)) // RFC 9664 §4.2
	}
}

func (r *publisher) lock(ctx context.Context) error {
	if ctx.Err() == nil {
		select {
		case r.turn <- struct{}{}:
			return nil
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

func (r *publisher) unlock() { <-r.turn }

// set makes next the plan of p, unless the server refuses it.
func (r *publisher) set(ctx context.Context, p *publication, next *plan) error {
	if err := r.lock(ctx); err != nil {
		return err
	}
	defer r.unlock()
	if p.isClosed() {
		return net.ErrClosed
	}
	for _, other := range r.all {
		if other != p && other.plan.Load().name.Equal(next.name) {
			return fmt.Errorf("%v: %w: this client publishes it already; choose another instance name", next.name, ErrConflict)
		}
	}
	if !r.running {
		if err := r.start(r.maintain); err != nil {
			return err
		}
		r.running = true
	}
	if wait := time.Until(r.notBefore); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}

	defer signal(r.wake)
	err := r.write(ctx, p, next)
	if err != nil && !passing(err) {
		if p.plan.Load() == nil {
			// The update may have gone through, and nobody is left to withdraw it.
			_ = r.sweep(context.Background()) // the error that matters is err
		} else if r.ledger.has(next.name) {
			p.due = time.Now() // to put the old service back
		}
		return err
	}
	if p.plan.Swap(next) == nil {
		r.all = append(r.all, p)
	}
	if err == nil {
		_ = r.sweep(context.Background()) // the service itself is in place
	}
	r.settle(p, err)
	return nil
}

// write puts a plan of p on the server.
func (r *publisher) write(ctx context.Context, p *publication, next *plan) error {
	addrs, err := r.survey().hostAddrs(next, r.sharing(p, next))
	if err != nil {
		return err
	}
	w, err := r.writer(ctx)
	if err != nil {
		return err
	}
	onHost := func(p *publication) bool {
		return p.state != nil && !p.state.borrowed && p.state.plan.service.Host.Equal(next.service.Host)
	}
	for _, other := range r.all {
		if other != p && other.state.is(next.name) { // it is moving away
			r.ledger.enter(other.state)
		}
	}
	state, err := w.write(ctx, next, addrs, p.state, slices.ContainsFunc(r.all, onHost))
	if err != nil {
		r.zone = nil // the primary may have moved
		return err
	}
	for _, other := range r.all {
		if onHost(other) {
			other.state.addrs, other.addrs = addrs, addrs
		}
		// One that is moving away from this name must not remove it now.
		if other.state.is(next.name) {
			other.state = nil
		}
	}
	p.state = state
	r.cfg.Logger.Info("published in DNS", "name", next.name, "host", next.service.Host, "addrs", addrs, "server", w.zone.servers[0])
	return nil
}

func (r *publisher) writer(ctx context.Context) (_ writer, err error) {
	if r.zone == nil {
		r.zone, err = r.findZone(ctx)
	}
	return writer{r.Client, r.zone, &r.ledger}, err
}

// settle reports the outcome of a write and sets the time for the next.
func (r *publisher) settle(p *publication, err error) {
	if err != nil {
		plan := p.plan.Load()
		p.addrs, _ = r.survey().hostAddrs(plan, r.sharing(p, plan))
		p.backoff = min(max(2*p.backoff, time.Second), maxBackoff)
		wait := p.backoff
		if p.state != nil && p.state.lease > 0 {
			wait = min(wait, max(p.state.lease/50, time.Second)) // several tries before it ends (RFC 9664 §5.2)
		}
		p.due = time.Now().Add(wait + jitter(wait/10))
		r.cfg.Logger.Warn("not published in DNS; will try again", "name", plan.name, "err", err)
		p.report(nil, err)
		return
	}
	p.addrs, p.backoff, p.due = p.state.addrs, 0, time.Time{}
	if lease := p.state.lease; lease > 0 {
		p.due = time.Now().Add(lease/5*4 + jitter(lease/20)) // RFC 9664 §5.2
	}
	held := p.state.plan.service
	held.Addrs = p.state.addrs
	p.report(&held, nil)
}

// sharing returns the plans, other than that of p, that have the host of next.
func (r *publisher) sharing(p *publication, next *plan) (plans []*plan) {
	for _, other := range r.all {
		if o := other.plan.Load(); other != p && o.service.Host.Equal(next.service.Host) {
			plans = append(plans, o)
		}
	}
	return plans
}

// remove closes p.
func (r *publisher) remove(p *publication) error {
	// Upkeep that is stuck on a dead server gives way.
	for locked := false; !locked; {
		select {
		case r.turn <- struct{}{}:
			locked = true
		case <-time.After(closeTimeout / 10):
			if cancel := r.interrupt.Load(); cancel != nil {
				(*cancel)()
			}
		}
	}
	defer r.unlock()
	defer signal(r.wake) // also, the host may have fewer addresses now
	if p.plan.Swap(nil) == nil {
		return nil
	}
	r.all = slices.DeleteFunc(r.all, func(other *publication) bool { return other == p })
	defer p.report(nil, net.ErrClosed)
	r.ledger.enter(p.state)
	return r.sweep(context.Background())
}

// close closes every publication.
func (r *publisher) close() error {
	r.turn <- struct{}{}
	defer r.unlock()
	for _, p := range r.all {
		p.plan.Store(nil)
		r.ledger.enter(p.state)
		defer p.report(nil, net.ErrClosed)
	}
	r.all = nil
	return r.sweep(context.Background())
}
