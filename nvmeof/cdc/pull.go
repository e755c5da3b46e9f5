package cdc

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const (
	pollInterval = 30 * time.Second // for a DDC that has no persistent connections
	maxPullRetry = 30 * time.Second
	pullTries    = 5 // for a DDC that has no record and is not advertised
)

// A pull keeps the record of one DDC equal to that DDC's log.
//
// A DDC may ask several times over: by kickstart and by advertisement, and on
// each link. Which DDC it is shows only once it is connected, so each request
// starts a pull, and one that gets through takes over from the others.
type pull struct {
	cancel context.CancelFunc

	// Guarded by CDC.mu.
	requests []PullRequest
	ads      []nvmeof.ID // the advertisements that still ask for it
	owner    fabrics.NQN // known once a pull has got through
	working  bool        // the last read succeeded, and nothing has failed since
}

// startPull runs p once after, if it is not nil, is closed.
func (c *CDC) startPull(p *pull, after <-chan struct{}) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for q := range c.pulls {
		if !q.working && c.has(q, p.requests[0]) {
			c.takeOver(p, q)
		}
	}
	if err := c.add(p); err != nil {
		return err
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
	return nil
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

// takeOver ends q, and leaves p with its reasons to go on and its addresses to
// fall back on. The caller holds c.mu, as for stop.
func (c *CDC) takeOver(p, q *pull) {
	for _, r := range q.requests {
		if len(p.requests) < maxPullAddrs && !c.has(p, r) {
			p.requests = append(p.requests, r)
		}
	}
	if p.ads = append(p.ads, q.ads...); p.owner == "" {
		p.owner = q.owner
	}
	c.stop(q)
}

func (c *CDC) stop(p *pull) {
	p.cancel()
	delete(c.pulls, p)
}

// stopPulls ends the pulls of a DDC.
func (c *CDC) stopPulls(owner fabrics.NQN) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for p := range c.pulls {
		if p.owner == owner {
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

// run keeps at a DDC for as long as it is advertised or has a record.
func (c *CDC) run(ctx context.Context, p *pull) {
	for failures := 1; ; failures++ {
		start := time.Now()
		err := c.follow(ctx, p)
		if ctx.Err() != nil {
			return
		}
		if time.Since(start) > maxPullRetry {
			failures = 1
		}
		c.mu.Lock()
		worked, owner, advertised, addr := p.working, p.owner, len(p.ads) > 0, p.requests[0].Addr
		p.working = false
		c.mu.Unlock()
		if err = fmt.Errorf("pull from %v: %w", addr, err); worked || failures == 1 {
			c.registry.report(err)
		} else {
			c.cfg.Logger.Debug("cdc", "err", err)
		}
		sleep(ctx, dial.Backoff(failures, maxPullRetry))
		if !advertised && failures >= pullTries && !c.registry.record(owner).Pull.Addr.IsValid() {
			return
		}
	}
}

// follow reads the DDC's log, and again after each change, until that fails.
func (c *CDC) follow(ctx context.Context, p *pull) error {
	var present fabrics.NQN // whom we count as connected
	leave := func() {
		if present != "" {
			c.registry.connect(present, -1)
		}
	}
	defer leave()
	for {
		src, err := c.dial(ctx, p)
		if err != nil {
			return err
		}
		arrive := func() {
			if present != src.owner {
				leave()
				present = src.owner
				c.registry.connect(present, 1)
			}
		}
		err = c.read(ctx, p, src, arrive)
		if err == nil && src.client.Controller().Persistent {
			err = src.follow(ctx, func() error { return c.read(ctx, p, src, arrive) })
		}
		if src.client.Close(); err != nil {
			return err
		}
		sleep(ctx, pollInterval)
	}
}

// maxEntrySize is the most that one entry takes in a log, near enough.
const maxEntrySize = 4096

// read replaces the DDC's entries with its log (§8.3.2.2.2). It reads during the
// record's turn, so that an older log cannot undo a newer de-registration. It
// calls arrive once the DDC is accepted.
func (c *CDC) read(ctx context.Context, p *pull, src source, arrive func()) error {
	return c.registry.change(ctx, src.owner, func(rec Record) (Record, error) {
		log, err := src.client.ReadLog(ctx, nvmetcp.LogOptions{All: true})
		if err != nil {
			return rec, err
		}
		if len(log.Skipped) > 0 {
			c.cfg.Logger.Warn("entries skipped", "nqn", src.owner, "count", len(log.Skipped), "first", log.Skipped[0])
		}
		var reg nvmetcp.Registration
		for _, e := range log.Entries {
			if e.Kind != fabrics.CurrentDiscovery {
				reg.Entries = append(reg.Entries, endpoint.Plain(e))
			}
		}
		reg.Entity = src.owner
		peer := nvmetcp.Peer{
			Remote: src.request.Addr, Local: src.client.LocalAddr(), Host: fabrics.HostFor(src.owner),
			Discovery: true, Persistent: src.client.Controller().Persistent,
		}
		if err := c.allowRegister(ctx, peer, reg); err != nil {
			return rec, err
		}
		arrive() // before the pull that this one replaces lets go
		if err := c.claim(ctx, p, src.owner); err != nil {
			return rec, err
		}
		rec.Entries, rec.Pull = reg.Entries, src.request
		return rec, nil
	})
}

// claim makes p the only pull of a DDC, unless p has been stopped.
func (c *CDC) claim(ctx context.Context, p *pull, owner fabrics.NQN) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	p.owner, p.working = owner, true
	for q := range c.pulls {
		if q != p && q.owner == owner {
			c.takeOver(p, q)
		}
	}
	return nil
}
