package cdc

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// maxPullAddrs is the most addresses that are tried for one DDC.
const maxPullAddrs = 16

// kickstart takes a request for a pull that comes over TCP (§8.3.2.2.2.1).
func (c *CDC) kickstart(ctx context.Context, p nvmetcp.Peer, k nvmetcp.KickstartRequest) error {
	requests, err := c.allowedRequests(k.Addrs, p.Remote.Addr(), c.linkOf(p))
	if err == nil {
		err = c.checkRoom(ctx, requests, k.Entries)
	}
	if err == nil {
		// The DDC identifies us by the NQN in the answer, so the pull waits for ctx, which
		// ends once that is sent.
		err = c.startPull(&pull{requests: requests}, ctx.Done())
	}
	if err != nil {
		c.registry.reportAudited(fmt.Errorf("kickstart from %v: %w", p.Remote, err))
	}
	return err
}

// linkOf returns the link through which a peer came. Where two links have the
// address that it reached, that is the one on which the CDC is advertised.
func (c *CDC) linkOf(p nvmetcp.Peer) string {
	for _, link := range c.advertisedLinks() {
		if local, pinned := c.links.Pin(link, p.Remote.Addr()); pinned && local == p.Local.Addr() {
			return link
		}
	}
	return c.links.Of(p.Local.Addr())
}

// checkRoom refuses a pull that would bring too many entries. A kickstart does not name its
// DDC. So if replacing a record from another address could make enough room, checkRoom
// connects to the DDC and asks for its NQN.
func (c *CDC) checkRoom(ctx context.Context, requests []PullRequest, entries int) error {
	room := c.room(entries, requests, "")
	if room < entries && entries <= min(c.cfg.MaxRecordEntries, c.cfg.MaxEntries) {
		room = c.room(entries, requests, c.identify(ctx, requests))
	}
	if room < entries {
		return fmt.Errorf("%w: %d entries, with room for %d", nvmetcp.ErrNoResources, entries, room)
	}
	return nil
}

// room returns how many entries a pull for one of requests may bring. It adds the entries
// that the pull would replace only if the free room is less than enough. The owner is "" if
// it is not known.
func (c *CDC) room(enough int, requests []PullRequest, owner fabrics.NQN) int {
	room := c.cfg.MaxEntries - c.Stats().Entries
	if room < enough {
		for _, rec := range c.registry.records() {
			if rec.NQN == owner || slices.ContainsFunc(requests, func(q PullRequest) bool { return c.sameMachine(q, rec.Pull) }) {
				room += len(rec.Entries) // which it may replace
			}
		}
	}
	return min(room, c.cfg.MaxRecordEntries)
}

// followNeighbors takes the requests for a pull that are advertised (TP8009 A.4.4).
func (c *CDC) followNeighbors() {
	for ev, err := range c.ad.Watch(c.ctx) {
		switch {
		case err != nil: // logged by the advertisement, and yielded by WatchNeighbors
		case ev.Controller.Role == fabrics.CDC:
			if ev.Kind == dnssd.Added {
				c.cfg.Logger.Warn("another CDC", "instance", ev.Controller.Instance, "link", ev.Link)
			}
		default:
			c.follow(ev)
		}
	}
}

// followListed takes the DDCs that a browser finds as requests for a pull, if
// [Config.PullAdvertised] accepts them.
func (c *CDC) followListed(b dnssd.Browser) {
	for ev, err := range nvmeof.Discover(c.ctx, b, nvmeof.Query{}) {
		switch {
		case err != nil:
			c.cfg.Logger.Debug("cdc", "err", err)
		case ev.Controller.Role == fabrics.CDC, ev.Controller.Pull && !c.cfg.Advertise.NoPullSubtype: // followNeighbors has it
		case c.isOnOurLinks(ev) || ev.Kind == dnssd.Removed:
			c.considerListed(ev)
		}
	}
}

func (c *CDC) considerListed(ev nvmeof.Event) {
	if ev.Kind == dnssd.Removed || c.ask("PullAdvertised", func() bool { return c.cfg.PullAdvertised(ev) }) {
		c.follow(ev)
	}
}

// follow applies a change to a DDC's advertisement.
func (c *CDC) follow(ev nvmeof.Event) {
	if c.unadvertise(ev.ID()); ev.Kind == dnssd.Removed {
		return
	}
	// A DDC that is refused here may still ask by kickstart.
	if err := c.advertised(ev); err != nil {
		c.cfg.Logger.Info("advertisement passed over", "instance", ev.Controller.Instance, "link", ev.Link, "err", err)
	}
}

func (c *CDC) advertised(ev nvmeof.Event) error {
	if t := ev.Controller.Transport; t != fabrics.TCP {
		return fmt.Errorf("cannot pull over %v: %w", t, errors.ErrUnsupported)
	}
	requests, err := c.allowedRequests(ev.Controller.AddrPorts(), netip.Addr{}, ev.Link)
	if err != nil {
		return err
	}
	return c.startPull(&pull{
		requests: requests, listed: !ev.Controller.Pull, ads: []nvmeof.ID{ev.ID()}, began: ev.ID(), instance: ev.Controller.Instance,
	}, nil)
}

// resumePulls starts the pulls of the stored records, and those of the operator.
func (c *CDC) resumePulls() {
	configured := c.configured()
	for _, rec := range c.registry.records() {
		for _, k := range rec.Contributors {
			p := &pull{requests: []PullRequest{k.Pull}, owner: rec.NQN, origin: k.origin()}
			if i := slices.Index(configured, k.Pull.Addr); i >= 0 {
				p.configured, configured = []netip.AddrPort{k.Pull.Addr}, slices.Delete(configured, i, i+1)
				p.asked = !k.Pull.isOperators()
				c.mu.Lock()
				c.launch(p, nil)
				c.mu.Unlock()
			} else if k.origin().pulled() && c.allowPull(k.Pull) {
				if err := c.startPull(p, nil); err != nil {
					c.registry.report(fmt.Errorf("pull of %q: %w", rec.NQN, err))
				}
			}
		}
	}
	c.keepConfigured()
}

func (c *CDC) allowPull(r PullRequest) bool {
	if c.cfg.AllowPull == nil {
		return r.Nearby
	}
	return c.ask("AllowPull", func() bool { return c.cfg.AllowPull(r) })
}

// ask calls a hook that has no context. A panic counts as a refusal, and so does a timeout,
// after which ask does not wait for the hook.
func (c *CDC) ask(name string, decide func() bool) bool {
	answer := make(chan bool, 1)
	c.wg.Go(func() {
		var allowed bool
		_ = hook.Guard(c.cfg.Logger, func() error { allowed = decide(); return nil }) // It has been logged.
		answer <- allowed
	})
	select {
	case allowed := <-answer:
		return allowed
	case <-time.After(hookTimeout):
		c.registry.report(fmt.Errorf("%s has not decided within %v", name, hookTimeout))
		return false
	}
}

// allowedRequests returns the requests for those of addrs that may be dialed.
func (c *CDC) allowedRequests(addrs []netip.AddrPort, from netip.Addr, link string) ([]PullRequest, error) {
	var requests []PullRequest
	for _, a := range addrs {
		r := PullRequest{Addr: a, From: from, Link: link}
		r.Nearby = a.Addr() == from || c.links.On(link, a.Addr()) && (!from.IsValid() || c.links.On(link, from))
		if len(requests) < maxPullAddrs && c.allowPull(r) {
			requests = append(requests, r)
		}
	}
	if len(requests) == 0 {
		return nil, fmt.Errorf("%w: none of %v may be dialed; see Config.AllowPull", nvmetcp.ErrDenied, addrs)
	}
	return requests, nil
}
