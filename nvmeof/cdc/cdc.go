package cdc

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A CDC is a running centralized discovery controller. It is safe for concurrent
// use.
type CDC struct {
	cfg      Config
	nqn      fabrics.NQN
	links    links.Table
	dialLink dialer // opens the connection for a pull, and is told the link
	server   *nvmetcp.Server
	registry *registry
	ad       *nvmeof.Advertisement
	serving  endpoint.Serving

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	wg     sync.WaitGroup
	close  func() error

	configuring wait.Mutex // held throughout a change to storedPulls

	rezoning     wait.Mutex  // held throughout a change to the zones, and taken before configuring
	zonesUnknown atomic.Bool // a write failed, so the store may hold other zones

	mu          sync.Mutex
	adLinks     []string
	elsewhere   map[nvmeof.ID]nvmeof.Event // listed DDCs that are not on adLinks
	storedPulls []netip.AddrPort           // by AddPull
	pulls       map[*pull]struct{}
	untried     map[*pull]struct{} // the pulls that have not succeeded yet
}

// Start loads the store, listens, and then advertises; ctx bounds this call only.
// It returns before the advertisement can be found, for which see [CDC.WaitAdvertised].
// The hooks can run before it returns; see [Config].
//
// The error for a bad setting wraps [fabrics.ErrInvalid] and names the field. A failure to
// load the store is not such an error, nor is one that depends on the machine's state: a
// port that is taken, or an address or link that does not exist.
func Start(ctx context.Context, cfg Config) (*CDC, error) {
	c := &CDC{cfg: cfg, links: links.Table{System: system.From(ctx)}, pulls: make(map[*pull]struct{}), untried: make(map[*pull]struct{})}
	c.dialLink = c.links.Dial
	c.registry = &registry{
		cfg: &c.cfg, events: watch.NewMap[fabrics.NQN](state.equal),
		members: make(map[fabrics.NQN]*member), peers: make(map[nvmetcp.Peer][]*member), unknown: make(map[fabrics.NQN]bool),
	}
	c.ctx, c.cancel = context.WithCancel(context.WithoutCancel(ctx))
	c.close = sync.OnceValue(c.shutdown)
	c.adLinks, c.elsewhere = slices.Clone(cfg.Advertise.Links), make(map[nvmeof.ID]nvmeof.Event)
	if err := c.start(ctx); err != nil {
		endpoint.Close(c.cfg.Listeners)
		c.Close()
		return nil, fmt.Errorf("cdc: %w", err)
	}
	return c, nil
}

func (c *CDC) start(ctx context.Context) (err error) {
	cfg, r := &c.cfg, c.registry
	if c.nqn, err = cfg.complete(c.links.System); err != nil {
		return err
	}
	c.server, err = nvmetcp.NewServer(nvmetcp.ServerConfig{
		NQN: c.nqn, Role: fabrics.CDC, Model: cfg.Model, Serial: cfg.Serial, Firmware: cfg.Firmware,
		Admit: c.connect, Disconnected: r.leave, Register: c.register, Kickstart: c.kickstart,
		Zoning:      c.zoningHooks(),
		Credentials: cfg.Credentials, TLSKeys: cfg.TLSKeys, TLSOptional: cfg.TLSOptional, Authenticated: c.authenticated,
		OwnEntry: cfg.OwnEntry, NCCForAll: cfg.NCCForAll,
		MaxConns: cfg.MaxConns, MaxEntries: cfg.MaxEntries, Logger: cfg.Logger,
	})
	if err != nil {
		return err
	}
	set := logs.Of(c.server)
	r.entries, r.hosts, set.Record = newIndex(set.Entries), newIndex(set.Hosts), r.ownRecord
	set.Ended, set.Refused = c.ended, func(p nvmetcp.Peer, why error) { r.audit.add(AuditRefusal, p, "%v", why) }
	r.retention.Store(int64(cfg.Retention))
	if cfg.Term != nil {
		c.beginTerm(set)
	}
	c.Refresh() // which gives the logs their filters
	if err := c.loadZones(ctx); err != nil {
		return err
	}
	if err := r.load(ctx); err != nil {
		return err
	}
	if err := c.loadPulls(ctx); err != nil {
		return err
	}
	if len(cfg.Listeners) == 0 {
		if cfg.Listeners, err = endpoint.Listen(ctx, cfg.Controller.Addrs, cfg.Controller.Port); err != nil {
			return err
		}
	}
	set.Ready = c.holdIfEmpty()
	c.resumePulls() // first, because a push ends only the pulls that already exist
	c.serving.Serve(c.ctx, &c.wg, c.server, c.fenced(cfg.Listeners), r.report)
	if c.ad, err = nvmeof.Advertise(ctx, cfg.Controller, cfg.Advertise); err != nil {
		return err
	}
	c.wg.Go(func() { c.serving.Unadvertise(c.ctx, c.ad, cfg.Controller) })
	c.wg.Go(c.followNeighbors)
	c.wg.Go(func() { r.expire(c.ctx, c.expireGroups) })
	c.wg.Go(func() { r.repair(c.ctx) })
	if cfg.PullAdvertised != nil {
		for _, b := range cfg.Advertise.Browsers {
			c.wg.Go(func() { c.followListed(b) })
		}
	}
	return nil
}

// holdIfEmpty returns a channel that is closed when hosts may read the log, or nil if
// they need not wait.
func (c *CDC) holdIfEmpty() <-chan struct{} {
	if c.cfg.StartHold == 0 || c.Stats().Entries > 0 {
		return nil
	}
	ready := make(chan struct{})
	c.wg.Go(func() {
		if wait.Sleep(c.ctx, c.cfg.StartHold) == nil {
			close(ready)
		}
	})
	return ready
}

// Peers returns the hosts and DDCs that are connected to the CDC, one for each
// connection, as [nvmetcp.Server.Peers] does. The connections that the CDC makes
// for pulls are not among them.
func (c *CDC) Peers() []nvmetcp.Peer { return c.server.Peers() }

// Disconnect closes one peer's connection, as [nvmetcp.Server.Disconnect] does. Its
// record stays, and it can connect again unless [Config.Admit] refuses it.
func (c *CDC) Disconnect(p nvmetcp.Peer) { c.server.Disconnect(p) }

// An Event reports a change to one record.
type Event struct {
	Kind      dnssd.EventKind
	Record    Record // for Removed, the state that was last reported
	Connected bool   // the owner is connected to the CDC, or the CDC to it
}

// Watch reports the records, first those that exist and then each change, until ctx is
// done. A slow reader blocks nothing, because changes to one record are merged.
//
// An error comes with a zero Event. It is a failure to pull, store or listen, and
// only [net.ErrClosed] from Close ends the sequence.
func (c *CDC) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return watch.Watch(ctx, c.registry.events, func(ch feed.Change[fabrics.NQN, state]) Event {
		return Event{ch.Kind, ch.Value.record.Clone(), ch.Value.connected}
	})
}

// Records returns a copy of every record, in the order of their NQNs. [CDC.Connected] tells
// whether an owner is connected.
func (c *CDC) Records() []Record {
	records := c.registry.records()
	for i, r := range records {
		records[i] = r.Clone()
	}
	return records
}

// Connected reports whether an NQN is connected to the CDC, or the CDC to it, as
// [Event.Connected] does.
func (c *CDC) Connected(nqn fabrics.NQN) bool { return c.registry.state(nqn).connected }

// Forget removes the record of an NQN, if there is one, without waiting for it to expire.
// It also ends that NQN's pulls and closes its connections, and nothing that was sent on
// those takes effect afterwards. An owner that is still running therefore registers all its
// entries again; to keep it out, first have a hook refuse it. A DDC that asks only by
// advertising _ddcpull is pulled again when its advertisement changes or returns.
//
// If Forget cannot remove the record, the record and the connections stay. It removes the
// NQN's zone groups after the record, so call it again after any failure.
func (c *CDC) Forget(ctx context.Context, nqn fabrics.NQN) error {
	if c.ctx.Err() != nil {
		return net.ErrClosed
	}
	err := c.registry.change(ctx, nqn, edit{
		apply:   func([]Contributor, func(origin) bool) ([]Contributor, error) { return nil, nil },
		removes: true,
		done: func(bool) { // Both end the context of any change that waits for this one.
			c.registry.audit.add(AuditConfiguration, about(nqn), "record forgotten")
			c.stopPulls(func(p *pull) bool { return p.owner == nqn })
			c.registry.mu.Lock()
			peers := slices.Collect(maps.Keys(c.registry.members[nqn].conns))
			c.registry.mu.Unlock()
			for _, p := range peers {
				c.Disconnect(p)
			}
		},
	})
	if err != nil {
		return err
	}
	return c.forgetGroups(ctx, nqn)
}

// Stats describes a CDC at one moment.
type Stats struct {
	Server  nvmetcp.ServerStats
	Entries int // subsystem entries in all records
	Hosts   int // host entries in all records
	Pulls   int // DDCs, or ports of them, that are being pulled or tried
	Audit   AuditCounts
}

// Stats returns the counters.
func (c *CDC) Stats() Stats {
	c.registry.mu.Lock()
	used := c.registry.used
	c.registry.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	return Stats{c.server.Stats(), used.entries, used.hosts, len(c.pulls), c.registry.audit.count()}
}

// Close withdraws the advertisement, closes every connection and waits for the
// CDC's goroutines. The store keeps its records. Close may be called more than
// once.
func (c *CDC) Close() error { return c.close() }

func (c *CDC) shutdown() (err error) {
	c.registry.freeze()
	c.cancel()
	if c.ad != nil {
		err = c.ad.Close()
	}
	if c.server != nil {
		c.server.Close()
	}
	c.wg.Wait()
	c.registry.events.Close()
	c.registry.audit.close()
	return err
}
