package cdc

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A source is a connection to a DDC.
type source struct {
	client  *nvmetcp.Client
	request PullRequest
	owner   fabrics.NQN
}

func (s source) follow(ctx context.Context, read func() error) error {
	for ev, err := range s.client.Watch(ctx) {
		if err == nil && ev.Kind == nvmetcp.LogChanged {
			err = read()
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// dial connects by whichever of p's requests answers first.
func (c *CDC) dial(ctx context.Context, p *pull) (source, error) {
	c.mu.Lock()
	requests := slices.Clone(p.requests)
	c.mu.Unlock()
	untried := slices.Clone(requests)
	addrs := make([]netip.AddrPort, len(untried))
	for i, r := range untried {
		addrs[i] = r.Addr
	}
	var mu sync.Mutex
	return dial.Race(ctx, addrs, func(ctx context.Context, addr netip.AddrPort) (source, error) {
		mu.Lock() // an address comes once for each link that it is on
		i := slices.IndexFunc(untried, func(r PullRequest) bool { return r.Addr == addr })
		r := untried[i]
		untried = slices.Delete(untried, i, i+1)
		mu.Unlock()
		return c.open(ctx, r, requests)
	}, func(s source) { s.client.Close() })
}

// identifyTimeout leaves time to answer the kickstart that waits for identify.
const identifyTimeout = 3 * time.Second

// identify returns the owner that answers at one of requests, or "" if none does.
// It reads no log, but counts against MaxPulls while it tries.
func (c *CDC) identify(ctx context.Context, requests []PullRequest) fabrics.NQN {
	ctx, cancel := context.WithTimeout(ctx, identifyTimeout)
	p := &pull{cancel: cancel, requests: requests}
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

// open connects by r, which is one of a pull's requests.
func (c *CDC) open(ctx context.Context, r PullRequest, requests []PullRequest) (source, error) {
	cfg := nvmetcp.ClientConfig{
		Host: fabrics.HostFor(c.nqn), Role: fabrics.CDC, DialContext: c.cfg.DialContext,
		MaxLogSize: (min(c.cfg.MaxRecordEntries, c.cfg.MaxEntries) + maxPullAddrs) * maxEntrySize,
	}
	if cfg.DialContext == nil { // not by cfg.Link, which would not remember a link that is down
		cfg.DialContext = func(ctx context.Context, _, address string) (net.Conn, error) {
			return c.cfg.dialLink(ctx, r.Link, address)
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
	return source{client, r, info.NQN}, nil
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

// ownerFor returns the owner for a DDC that has no unique NQN and answers at r, one
// of a pull's requests. An address without a record stands in for the sender of a
// kickstart that listed them both. Any request can list another DDC's address, so
// none but the sender's record is lent.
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

// nameFor returns the name that is derived from r's address. One that has a record
// is kept, whether or not the subnet was shared when it was given.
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
