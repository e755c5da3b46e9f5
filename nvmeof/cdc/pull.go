package cdc

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const (
	pollInterval = 30 * time.Second // for a DDC that has no persistent connections
	pullTries    = 5                // for a DDC that has no record and is not advertised
)

var pullRetry = wait.Backoff{First: 200 * time.Millisecond, Limit: 30 * time.Second}

// A pull keeps one contributor equal to the log of one port of a DDC.
//
// A port may ask several times over: by kickstart and by advertisement, and at several
// addresses. The CDC learns which port it is only by connecting. So each request starts a
// pull, and the first that succeeds takes over from the other pulls of that port.
type pull struct {
	cancel context.CancelFunc
	memory nvmetcp.Memory

	// Guarded by CDC.mu.
	requests    []PullRequest
	asked       bool             // by the DDC, and not only by the operator
	listed      bool             // it counts as asked only because of [Config.PullAdvertised]
	configured  []netip.AddrPort // those of the operator's addresses that it stands for
	err         error            // why the last try failed, if it did
	ads         []nvmeof.ID      // the advertisements that still ask for it
	began       nvmeof.ID        // the advertisement that it began with, if any
	instance    string           // and the name in that
	owner       fabrics.NQN      // set once the pull has succeeded, as are the fields below
	origin      origin
	last        nvmetcp.Log   // without the entries
	otherOwners []fabrics.NQN // the other NQNs that have since answered in the owner's place
}

// ddcAsked reports whether the DDC itself wants to be pulled. The caller holds CDC.mu.
func (p *pull) ddcAsked() bool { return p.asked && !p.listed }

// startPull launches a pull that a DDC has asked for, if there is room.
func (c *CDC) startPull(p *pull, after <-chan struct{}) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	p.asked = true
	for q := range c.untried {
		if p.owner == "" && c.has(q, p.requests[0]) {
			c.takeOver(p, q)
		}
	}
	if err := c.add(p); err != nil {
		return err
	}
	c.launch(p, after)
	return nil
}

// launch runs p. If after is not nil, it first waits for that to be closed. The caller holds c.mu.
func (c *CDC) launch(p *pull, after <-chan struct{}) {
	if c.pulls[p] = struct{}{}; p.owner == "" {
		c.untried[p] = struct{}{}
	}
	ctx, cancel := context.WithCancel(c.ctx)
	p.cancel = cancel
	c.wg.Go(func() {
		if after != nil {
			<-after
		}
		c.run(ctx, p)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.stop(p)
	})
}

// add counts p among the pulls, if there is room. The caller holds c.mu.
func (c *CDC) add(p *pull) error {
	if len(c.pulls) >= c.cfg.MaxPulls {
		return fmt.Errorf("%w: MaxPulls is %d", nvmetcp.ErrNoResources, c.cfg.MaxPulls)
	}
	c.pulls[p] = struct{}{}
	return nil
}

// has reports whether p already dials where r asks.
func (c *CDC) has(p *pull, r PullRequest) bool {
	return slices.ContainsFunc(p.requests, func(q PullRequest) bool { return q.Addr == r.Addr && c.sameMachine(q, r) })
}

// asAsked returns the DDC's own request for the address of r, if r is the operator's and
// one of pulls has such a request. Otherwise it returns r. After a restart, only the stored
// request shows that the DDC asked. The caller holds c.mu.
func (c *CDC) asAsked(r PullRequest, pulls ...*pull) PullRequest {
	for _, p := range pulls {
		for _, q := range p.requests {
			if r.isOperators() && q.Addr == r.Addr && c.sameMachine(q, r) {
				r = q
			}
		}
	}
	return r
}

// takeOver ends q, and gives p its requests, advertisements and configured addresses. The
// caller holds c.mu, as for stop.
func (c *CDC) takeOver(p, q *pull) {
	for _, r := range q.requests {
		if len(p.requests) < maxPullAddrs && !c.has(p, r) {
			p.requests = append(p.requests, r)
		}
	}
	for i, r := range p.requests {
		p.requests[i] = c.asAsked(r, q)
	}
	p.listed = !p.ddcAsked() && !q.ddcAsked()
	p.asked, p.configured = p.asked || q.asked, append(p.configured, q.configured...)
	if p.ads = append(p.ads, q.ads...); p.instance == "" {
		p.began, p.instance = q.began, q.instance
	}
	c.stop(q)
}

func (c *CDC) stop(p *pull) {
	p.cancel()
	delete(c.pulls, p)
	delete(c.untried, p)
}

// stopPulls ends the pulls that pass a test. The operator's pulls then start again.
func (c *CDC) stopPulls(test func(*pull) bool) {
	defer c.keepConfigured()
	c.mu.Lock()
	defer c.mu.Unlock()
	for p := range c.pulls {
		if test(p) {
			c.stop(p)
		}
	}
}

// unadvertise notes that an advertisement has gone. That alone ends no pull.
func (c *CDC) unadvertise(id nvmeof.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for p := range c.pulls {
		p.ads = slices.DeleteFunc(p.ads, func(ad nvmeof.ID) bool { return ad == id })
	}
}

// contributor returns the owner of p, and whether p has entries in its record.
func (c *CDC) contributor(p *pull) (owner fabrics.NQN, has bool) {
	c.mu.Lock()
	owner, o := p.owner, p.origin
	c.mu.Unlock()
	return owner, slices.ContainsFunc(c.registry.record(owner).Contributors, func(k Contributor) bool { return k.origin() == o })
}

// run keeps pulling a DDC for as long as it is advertised, is configured or has entries.
func (c *CDC) run(ctx context.Context, p *pull) {
	f := follower{CDC: c, pull: p}
	for {
		err := hook.Guard(c.cfg.Logger, func() error { return f.follow(ctx) })
		if f.leave(); !f.retry(ctx, err) {
			return
		}
	}
}

// A follower is the goroutine of a pull.
type follower struct {
	*CDC
	pull             *pull
	failures         int       // in a row
	failed           time.Time // when the last failure was
	worked           bool      // a read has succeeded since then
	present          source    // where the DDC counts as connected
	markDisconnected func()    // ends that, if it is not nil
}

// retry reports a failure and pauses. It returns whether to go on.
func (f *follower) retry(ctx context.Context, err error) bool {
	if ctx.Err() != nil {
		return false
	}
	if f.failures++; time.Since(f.failed) > 2*pullRetry.Limit {
		f.failures = 1
	}
	f.failed = time.Now()
	f.mu.Lock()
	addr := f.pull.requests[0].Addr
	f.pull.err = err
	f.mu.Unlock()
	if err = fmt.Errorf("pull from %v: %w", addr, err); f.failures == 1 || f.worked {
		f.worked = false
		f.registry.report(err)
	} else {
		f.cfg.Logger.Debug("cdc", "err", err)
	}
	if wait.Sleep(ctx, wait.Jitter(pullRetry.After(dial.Count(f.failures-1, err)))) != nil {
		return false
	}
	_, hasEntries := f.contributor(f.pull)
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.pull.ads)+len(f.pull.configured) == 0 && !hasEntries && f.failures >= pullTries {
		f.stop(f.pull)
	}
	return ctx.Err() == nil
}

// markConnected makes the DDC count as connected at src.
func (f *follower) markConnected(src source) {
	if f.markDisconnected == nil || f.present.owner != src.owner || f.present.origin() != src.origin() {
		markDisconnected := f.registry.pulling(src.owner, src.origin())
		f.leave()
		f.present, f.markDisconnected = src, markDisconnected
	}
}

func (f *follower) leave() {
	if f.markDisconnected != nil {
		f.markDisconnected()
		f.markDisconnected = nil
	}
}

// follow reads the DDC's log, and again after each change, until the DDC is lost.
func (f *follower) follow(ctx context.Context) error {
	for {
		src, err := f.dial(ctx, f.pull)
		if err != nil {
			return err
		}
		if err := f.followConnection(ctx, src); err != nil {
			return err
		}
		if err := wait.Sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
}

// followConnection follows the log on one persistent connection. It returns nil if the DDC
// has to be polled instead.
func (f *follower) followConnection(ctx context.Context, src source) error {
	defer src.client.Close()
	err := f.read(ctx, src)
	if err != nil || !src.client.Controller().Persistent {
		return err
	}
	for notifies := false; err == nil; {
		var changed bool
		if changed, err = src.await(ctx, &notifies); err != nil && ctx.Err() == nil && src.client.Err() == nil {
			return nil // it turns out to have no events
		}
		if err == nil && changed {
			err = f.read(ctx, src)
		}
	}
	return err
}
