package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A source is a connection to a DDC.
type source struct {
	client  *nvmetcp.Client
	request PullRequest
	owner   fabrics.NQN
	proof   fabrics.Proof // zero unless it authenticates owner
}

func (s source) origin() origin {
	return Contributor{Addr: s.request.Addr.Addr(), Pull: s.request}.origin()
}

// await waits for a change to the log. A DDC may accept the request for events and send
// none, so await also polls the log's header until the first event has come.
func (s source) await(ctx context.Context, notifies *bool) (changed bool, err error) {
	waiting := ctx
	if !*notifies {
		var cancel context.CancelFunc
		waiting, cancel = context.WithTimeout(ctx, pollInterval)
		defer cancel()
	}
	for ev, err := range s.client.Watch(waiting) {
		if err != nil || ev.Kind == nvmetcp.LogChanged {
			*notifies = true
			return true, err
		}
	}
	return s.client.PollLog(ctx)
}

// dial connects by whichever of p's requests answers first.
func (c *CDC) dial(ctx context.Context, p *pull) (source, error) {
	c.mu.Lock()
	requests, untried := slices.Clone(p.requests), c.ownRequests(p)
	c.mu.Unlock()
	addrs := make([]netip.AddrPort, len(untried))
	for i, r := range untried {
		addrs[i] = r.Addr
	}
	var mu sync.Mutex
	return dial.Race(ctx, addrs, func(ctx context.Context, addr netip.AddrPort) (src source, err error) {
		mu.Lock() // an address comes once for each link that it is on
		i := slices.IndexFunc(untried, func(r PullRequest) bool { return r.Addr == addr })
		r := untried[i]
		untried = slices.Delete(untried, i, i+1)
		mu.Unlock()
		err = hook.Guard(c.cfg.Logger, func() error {
			src, err = c.reach(ctx, p, r, requests)
			return err
		})
		return src, err
	}, func(s source) { s.client.Close() })
}

// ownRequests returns p's requests without those at which another pull has read its owner's
// log. Such an address may be a partner's, which the DDC had only during a takeover, and the
// log there would replace the DDC's entries. The caller holds c.mu.
func (c *CDC) ownRequests(p *pull) []PullRequest {
	own := slices.Clone(p.requests)
	if p.owner == "" || len(own) == 1 {
		return own
	}
	for q := range c.pulls {
		if q.owner == p.owner {
			own = slices.DeleteFunc(own, func(r PullRequest) bool { return c.isAt(q.origin, r) && !c.isAt(p.origin, r) })
		}
	}
	return own
}

// reach connects by r, which is one of the requests of p. If the address has passed to
// another DDC, that one may answer for the owner's NQN too. Otherwise it gets a pull of its
// own, and p waits for its owner to return.
func (c *CDC) reach(ctx context.Context, p *pull, r PullRequest, requests []PullRequest) (source, error) {
	src, err := c.open(ctx, p, r, requests, fabrics.DiscoveryNQN)
	owner, hasEntries := c.contributor(p)
	if err != nil || src.owner == owner || !hasEntries {
		return src, err
	}
	src.client.Close()
	if alias, err := c.open(ctx, p, r, requests, owner); err == nil && alias.owner == owner {
		return alias, nil
	} else if err == nil {
		alias.client.Close()
	}
	c.mu.Lock()
	first := !slices.Contains(p.otherOwners, src.owner) && len(p.otherOwners) < maxPullAddrs
	if first {
		p.otherOwners = append(p.otherOwners, src.owner)
	}
	ads, listed := slices.Clone(p.ads), !p.ddcAsked()
	c.mu.Unlock()
	if first {
		err = c.startPull(&pull{requests: []PullRequest{r}, ads: ads, listed: listed}, nil)
	}
	return source{}, cmp.Or(err, fmt.Errorf("%q answers at %v in place of %q", src.owner, r.Addr, owner))
}

// identifyTimeout leaves time to answer the kickstart that waits for identify.
const identifyTimeout = 3 * time.Second

// identify returns the owner that answers at one of requests, or "" if none does.
// It reads no log, but counts against MaxPulls while it tries.
func (c *CDC) identify(ctx context.Context, requests []PullRequest) fabrics.NQN {
	ctx, cancel := context.WithTimeout(ctx, identifyTimeout)
	p := &pull{cancel: cancel, requests: requests, asked: true}
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.stop(p)
	}()
	c.mu.Lock()
	err := c.add(p)
	c.mu.Unlock()
	if err != nil {
		return ""
	}
	src, err := c.dial(ctx, p)
	if err != nil {
		return ""
	}
	src.client.Close()
	return src.owner
}

// connectTo is like open, but does not require the DDC to authenticate.
func (c *CDC) connectTo(ctx context.Context, p *pull, r PullRequest, requests []PullRequest, nqn fabrics.NQN) (source, error) {
	cfg := nvmetcp.ClientConfig{
		Host: fabrics.HostFor(c.nqn), Role: fabrics.CDC, NQN: nqn, Memory: &p.memory, DialContext: c.cfg.DialContext,
		Credentials: c.pullCredentials(), TLSKeys: c.cfg.TLSKeys, TLSOptional: c.cfg.TLSOptional,
		MaxLogSize: (min(c.cfg.MaxRecordEntries, c.cfg.MaxEntries) + maxPullAddrs) * nvme.MaxExtendedSize,
	}
	if cfg.DialContext == nil { // not by cfg.Link, which would not remember a link that is down
		cfg.DialContext = func(ctx context.Context, _, address string) (net.Conn, error) {
			return c.dialLink(ctx, r.Link, address)
		}
	}
	client, err := nvmetcp.Dial(ctx, r.Addr, cfg)
	if err != nil {
		return source{}, err
	}
	info := client.Controller()
	if info.Role == fabrics.CDC || info.NQN == c.nqn {
		client.Close()
		return source{}, errors.New("it is a CDC, whose entries are not its own")
	}
	if info.NQN == "" || info.NQN == fabrics.DiscoveryNQN {
		info.NQN = c.ownerFor(r, requests)
	}
	return source{client: client, request: r, owner: info.NQN}, nil
}

// through returns the link to which a pull for r is bound, or "" if there is none.
func (c *CDC) through(r PullRequest) string {
	if _, pinned := c.links.Pin(r.Link, r.Addr.Addr()); pinned && c.cfg.DialContext == nil {
		return r.Link
	}
	return ""
}

// sameMachine reports whether two requests lead to one IP address on one network.
func (c *CDC) sameMachine(a, b PullRequest) bool {
	return a.Addr.Addr() == b.Addr.Addr() && (a.Link == b.Link || c.through(a) == c.through(b))
}

// ownerFor returns the owner for a DDC that has no unique NQN and answers at r, one of a
// pull's requests. If r's address has no record, and one kickstart listed both it and the
// sender's address, the owner is that of the sender's record. No other record is used,
// because any request can list another DDC's address.
func (c *CDC) ownerFor(r PullRequest, requests []PullRequest) fabrics.NQN {
	own := c.nameFor(r)
	if !r.From.IsValid() || c.registry.record(own).size() > 0 {
		return own
	}
	sender := PullRequest{Addr: netip.AddrPortFrom(r.From, r.Addr.Port()), From: r.From, Link: r.Link, Nearby: true}
	rec := c.registry.record(c.nameFor(sender))
	// After a restart, only the record tells that they were listed together.
	if rec.Pull == r || rec.Pull.Addr.IsValid() && slices.Contains(requests, sender) {
		return rec.NQN
	}
	return own
}

// nameFor returns the NQN that is derived from r's address. An NQN that already has a
// record is kept, whether or not the subnet was shared when it was derived.
func (c *CDC) nameFor(r PullRequest) fabrics.NQN {
	plain := fabrics.DeriveUUID("ddc", r.Addr.String()).NQN()
	linked := fabrics.DeriveUUID("ddc", r.Addr.String(), r.Link).NQN()
	switch held := c.registry.record(plain).Pull; {
	case c.registry.record(linked).Pull.Addr.IsValid():
		return linked
	case c.through(r) == "", held.Addr.IsValid() && held.Link == r.Link:
		return plain
	}
	return linked
}
