package unicast

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// closeTimeout bounds a withdrawal, so that a dead server does not hold up an exit.
const closeTimeout = 3 * time.Second

// backoff is the wait after a failed update.
var backoff = wait.Backoff{First: time.Second, Limit: 30 * time.Second}

// A publisher keeps the publications of a client on the server. They share host
// names, so it writes one at a time.
type publisher struct {
	*Client
	wake      chan struct{}
	interrupt atomic.Pointer[context.CancelFunc] // ends the present round of maintain
	busy      wait.Mutex                         // is held across updates, and guards the rest

	catalog
	stale     staleNames
	sizes     listSizes
	zone      *zone     // nil until it is found, and after a failure
	notBefore time.Time // of the first update
	nextPoll  time.Time // of this machine's addresses
	staleLeft bool      // removeStale was cut short, and maintain must finish it
	running   bool      // maintain has been started
}

func (r *publisher) init(c *Client) {
	r.Client, r.catalog, r.stale, r.sizes = c, newCatalog(), newStaleNames(), make(listSizes)
	r.wake = make(chan struct{}, 1)
	if c.cfg.Lease > 0 {
		r.notBefore = time.Now().Add(jitter(3 * time.Second)) // RFC 9664 §4.2
	}
}

// set makes next the plan of p, unless the server refuses it.
func (r *publisher) set(ctx context.Context, p *publication, next *plan) error {
	if r.busy.Lock(ctx) != nil {
		return context.Cause(ctx)
	}
	defer r.busy.Unlock()
	if p.isClosed() {
		return net.ErrClosed
	}
	if other := r.planned[next.name.Canonical()]; other != nil && other != p {
		return fmt.Errorf("%v: %w: this client publishes it already; choose another instance name", next.name, ErrConflict)
	}
	if !r.running {
		if err := r.start(r.maintain); err != nil {
			return err
		}
		r.running = true
	}
	if d := time.Until(r.notBefore); d > 0 && wait.Sleep(ctx, d) != nil {
		return context.Cause(ctx)
	}

	defer signal(r.wake)
	err := r.write(ctx, p, next)
	if err != nil && !temporary(err) {
		if p.plan.Load() == nil {
			// The update may have gone through, and nobody is left to withdraw it.
			r.cleanUp(ctx)
		} else if r.stale.has(next.name) {
			r.setDue(p, time.Now()) // to put the old service back
		}
		return err
	}
	r.setPlan(p, next)
	if err == nil {
		r.cleanUp(ctx)
	}
	r.settle(p, err)
	return nil
}

// cleanUp removes stale records even if ctx was canceled, but not past its deadline.
// It leaves the rest to maintain.
func (r *publisher) cleanUp(ctx context.Context) {
	limited := context.Background()
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		limited, cancel = context.WithDeadline(limited, deadline)
		defer cancel()
	}
	_ = r.removeStale(limited) // it logs, and the next audit tries again
	r.staleLeft = limited.Err() != nil
}

// write puts a plan of p on the server.
func (r *publisher) write(ctx context.Context, p *publication, next *plan) error {
	addrs, err := r.snapshotAddrs().hostAddrs(next, r.sharing(p, next))
	if err != nil {
		return err
	}
	w, err := r.writer(ctx)
	if err != nil {
		return err
	}
	previous := r.written[next.name.Canonical()] // another that is moving away from this name
	if previous == p {
		previous = nil
	} else if previous != nil {
		r.stale.enter(previous.state)
	}
	state, err := w.write(ctx, next, addrs, p.state, r.holdsHost(next))
	if err != nil {
		r.zone = nil // the primary may have moved
		return err
	}
	if previous != nil {
		r.setState(previous, nil) // it must not remove the name now
	}
	r.setState(p, state)
	r.cfg.Logger.Info("published in DNS", "name", next.name, "host", next.service.Host, "addrs", addrs, "server", w.zone.servers[0])
	return nil
}

func (r *publisher) writer(ctx context.Context) (_ writer, err error) {
	if r.zone == nil {
		r.zone, err = r.findZone(ctx)
	}
	return writer{r.Client, r.zone, &r.stale, r.sizes}, err
}

// settle reports the outcome of a write and sets the time for the next.
func (r *publisher) settle(p *publication, err error) {
	if err != nil {
		plan := p.plan.Load()
		p.addrs, _ = r.snapshotAddrs().hostAddrs(plan, r.sharing(p, plan))
		p.failures++
		pause := backoff.After(p.failures)
		if p.state != nil && p.state.lease > 0 {
			pause = min(pause, max(p.state.lease/50, time.Second)) // several tries before it ends (RFC 9664 §5.2)
		}
		r.setDue(p, time.Now().Add(pause+jitter(pause/10)))
		r.cfg.Logger.Warn("not published in DNS; will try again", "name", plan.name, "err", err)
		p.report(nil, err)
		return
	}
	var due time.Time
	if lease := p.state.lease; lease > 0 {
		due = time.Now().Add(lease/5*4 + jitter(lease/20)) // RFC 9664 §5.2
	}
	p.addrs, p.failures = p.state.addrs, 0
	r.setDue(p, due)
	held := p.state.plan.service
	held.Addrs = p.state.addrs
	p.report(&held, nil)
}

// remove closes p.
func (r *publisher) remove(p *publication) error {
	r.lockUrgently()
	defer r.busy.Unlock()
	defer signal(r.wake) // also, the host may have fewer addresses now
	if p.plan.Load() == nil {
		return nil
	}
	r.drop(p)
	defer p.report(nil, net.ErrClosed)
	return r.removeStale(context.Background())
}

// abandon closes p, and forgets its records so that they are not removed as stale.
func (r *publisher) abandon(p *publication) {
	r.lockUrgently()
	defer r.busy.Unlock()
	defer signal(r.wake)
	if plan := p.plan.Load(); plan != nil {
		r.drop(p)
		delete(r.stale.instances, plan.name.Canonical())
		p.report(nil, net.ErrClosed)
	}
}

// close closes every publication.
func (r *publisher) close() error {
	r.lockUrgently()
	defer r.busy.Unlock()
	for _, p := range r.planned {
		r.drop(p)
		defer p.report(nil, net.ErrClosed)
	}
	return r.removeStale(context.Background())
}

// lockUrgently takes the lock, and interrupts maintain if that is stuck on a dead server.
func (r *publisher) lockUrgently() {
	for {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout/10)
		err := r.busy.Lock(ctx)
		if cancel(); err == nil {
			return
		}
		if interrupt := r.interrupt.Load(); interrupt != nil {
			(*interrupt)()
		}
	}
}

// drop takes p out of the catalog and notes its records as stale.
func (r *publisher) drop(p *publication) {
	r.stale.enter(p.state)
	r.setPlan(p, nil)
	r.setState(p, nil)
	r.setDue(p, time.Time{})
}
