package ddc

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A DDC is a running direct discovery controller. It is safe for concurrent use.
type DDC struct {
	cfg      Config
	client   nvmetcp.ClientConfig
	links    links.Table
	server   *nvmetcp.Server
	guests   guestBook
	ad       *nvmeof.Advertisement
	events   *watch.Map[nvmeof.ID, Event]
	pullFrom []netip.AddrPort // where we listen
	looked   chan struct{}    // closed when the first look for CDCs is over

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	wg     sync.WaitGroup
	close  func() error

	setting     sync.Mutex // orders the changes to catalog and withdrawn
	own, kernel []Export   // the catalog's two parts: the caller's and the Target's

	mu        sync.Mutex
	catalog   *catalog
	previous  *catalog // has the rules for entries that the server has yet to drop
	withdrawn bool     // by Deregister
	sessions  map[nvmeof.ID]*session
	accounts  map[fabrics.NQN]*account
	readers   map[nvmetcp.Peer]struct{} // the connections that have read the log
	visits    visitLog
	changed   chan struct{} // closed and replaced when anything here changes
}

// Start listens and then advertises; ctx bounds this call only. It returns before
// the advertisement can be found, for which see [DDC.WaitAdvertised]. The error for a bad
// cfg wraps [fabrics.ErrInvalid].
func Start(ctx context.Context, cfg Config) (*DDC, error) {
	d := &DDC{
		cfg: cfg, links: links.Table{Fixed: cfg.links}, events: watch.NewMap[nvmeof.ID](Event.equal),
		looked: make(chan struct{}), changed: make(chan struct{}), catalog: new(catalog), previous: new(catalog),
		guests:   guestBook{conns: make(map[fabrics.NQN]int), entries: make(map[fabrics.NQN][]fabrics.HostEntry)},
		sessions: make(map[nvmeof.ID]*session),
		accounts: make(map[fabrics.NQN]*account),
		readers:  make(map[nvmetcp.Peer]struct{}),
	}
	d.ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	d.close = sync.OnceValue(d.shutdown)
	if err := d.start(ctx); err != nil {
		endpoint.Close(d.cfg.Listeners)
		d.Close()
		return nil, fmt.Errorf("ddc: %w", err)
	}
	return d, nil
}

func (d *DDC) start(ctx context.Context) error {
	cfg := &d.cfg
	if err := d.readKernel(); err != nil {
		return err
	}
	nqn, err := cfg.complete()
	if err != nil {
		return err
	}
	d.client = nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn), Role: fabrics.DDC, DialContext: cfg.DialContext}
	d.server, err = nvmetcp.NewServer(nvmetcp.ServerConfig{
		NQN: nqn, Role: fabrics.DDC, Model: cfg.Model, Serial: cfg.Serial, Firmware: cfg.Firmware,
		Admit: d.connect, Disconnect: d.disconnect, Filter: d.filter, Register: d.guests.register, HostFilter: ownOnly,
		MaxConns: cfg.MaxConns, MaxEntries: cfg.MaxEntries, Logger: cfg.Logger,
	})
	if err != nil {
		return err
	}
	d.guests.server = d.server
	if err := d.SetExports(cfg.Exports); err != nil {
		return err
	}
	if err := cfg.listen(ctx); err != nil {
		return err
	}
	for _, l := range cfg.Listeners[:min(len(cfg.Listeners), nvmetcp.MaxKickstartAddrs)] {
		d.pullFrom = append(d.pullFrom, endpoint.AddrOf(l))
	}
	endpoint.Serve(&d.wg, d.server, cfg.Listeners, d.report)
	if d.ad, err = nvmeof.Advertise(ctx, cfg.Controller, cfg.Advertise); err != nil {
		return err
	}
	for _, a := range cfg.CDCs {
		d.see(nvmeof.Event{Kind: dnssd.Added, Controller: nvmeof.Controller{
			Instance: a.String(), Role: fabrics.CDC, Transport: fabrics.TCP, NQN: fabrics.DiscoveryNQN,
			Addrs: []netip.Addr{a.Addr()}, Port: a.Port(),
		}})
	}
	d.wg.Go(d.followCDCs)
	d.wg.Go(d.look)
	if cfg.Target != nil {
		d.wg.Go(d.followKernel)
	}
	return nil
}

// notify wakes all who wait for a change. The caller holds d.mu.
func (d *DDC) notify() {
	close(d.changed)
	d.changed = make(chan struct{})
}

// report passes on a failure that does not end the DDC.
func (d *DDC) report(err error) {
	d.cfg.Logger.Warn("ddc", "err", err)
	d.events.Report(fmt.Errorf("ddc: %w", err))
}

// SetExports replaces [Config.Exports] with a copy of exports. It notifies the
// connected hosts and starts to bring the CDCs up to date, and waits for neither.
// An entry that is not valid, or more than MaxEntries, leaves all as it was.
func (d *DDC) SetExports(exports []Export) error {
	d.setting.Lock()
	defer d.setting.Unlock()
	return d.setCatalog(exports, d.kernel, false)
}

// setCatalog replaces the catalog, and withdrawn. The caller holds d.setting.
func (d *DDC) setCatalog(own, kernel []Export, withdrawn bool) error {
	if d.ctx.Err() != nil {
		return net.ErrClosed
	}
	next, err := newCatalog(slices.Concat(own, kernel))
	if err != nil {
		return err
	}
	if len(next.entries) > d.cfg.MaxEntries {
		return fmt.Errorf("%w: %d entries, and MaxEntries is %d", nvmetcp.ErrNoResources, len(next.entries), d.cfg.MaxEntries)
	}
	d.own, d.kernel = next.exports[:len(own)], kernel

	// The rules go first, so that no entry is ever served without its own.
	d.mu.Lock()
	old := d.catalog
	same := d.withdrawn == withdrawn && slices.EqualFunc(old.exports, next.exports, Export.equal)
	if !same {
		d.catalog, d.previous, d.withdrawn = next, old, withdrawn
		d.notify()
	}
	d.mu.Unlock()
	if !same && slices.EqualFunc(old.entries, next.entries, fabrics.Entry.Equal) {
		d.server.Refresh()
	}
	return d.server.SetEntries(next.entries)
}

// WaitAdvertised waits until the DDC can be found, as
// [nvmeof.Advertisement.Wait] does.
func (d *DDC) WaitAdvertised(ctx context.Context) (nvmeof.Controller, error) { return d.ad.Wait(ctx) }

// An Event reports on the registration with one CDC on one link.
type Event struct {
	Kind dnssd.EventKind

	// Link and CDC are as in [nvmeof.Event]. One of [Config.CDCs] has no link, and
	// its address as its Instance.
	Link string
	CDC  nvmeof.Controller

	// Registered says that the CDC has acknowledged our entries, or has come and
	// read them, and has not been lost since. Otherwise Err is why, if a try has
	// failed; the DDC tries again.
	Registered bool
	Err        error
}

func (e Event) equal(o Event) bool {
	return e.CDC.Equal(o.CDC) && e.Registered == o.Registered && fmt.Sprint(e.Err) == fmt.Sprint(o.Err)
}

// Watch reports the CDCs and how registering with them goes, first those that are
// known and then each change, until ctx is done. A CDC is removed once it is
// neither advertised nor connected. A slow reader holds up nobody: changes to one
// CDC coalesce.
//
// An error comes with a zero Event. It is a failure to advertise, browse,
// listen or follow [Config.Target], and only [net.ErrClosed] from Close ends the
// sequence.
func (d *DDC) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return watch.Watch(ctx, d.events, func(c feed.Change[nvmeof.ID, Event]) Event {
		ev := c.Value
		ev.Kind, ev.CDC = c.Kind, ev.CDC.Clone()
		return ev
	})
}

// followCDCs keeps a session with each CDC that the advertisement finds.
func (d *DDC) followCDCs() {
	for ev, err := range d.ad.Watch(d.ctx) {
		if err == nil {
			d.see(ev)
		} else if !errors.Is(err, net.ErrClosed) {
			d.events.Report(err) // the advertisement has logged it
		}
	}
}

// Stats describes a DDC at one moment.
type Stats struct {
	Server     nvmetcp.ServerStats
	CDCs       int      // as [DDC.Watch] counts them
	Registered int      // those of them that have our entries
	Yielded    []string // the links on which the DDC has given way to a CDC
}

// Stats returns the counters.
func (d *DDC) Stats() Stats {
	s := Stats{Server: d.server.Stats(), Yielded: d.ad.Yielded()}
	for _, ev := range d.events.Snapshot() {
		if s.CDCs++; ev.Registered {
			s.Registered++
		}
	}
	return s
}

// Close withdraws the advertisement, closes every connection and waits for the
// DDC's goroutines. What it registered stays registered. Close may be called more
// than once.
func (d *DDC) Close() error { return d.close() }

func (d *DDC) shutdown() (err error) {
	d.cancel()
	if d.ad != nil {
		err = d.ad.Close()
	}
	if d.server != nil {
		d.server.Close()
	}
	d.wg.Wait()
	d.events.Close()
	return err
}
