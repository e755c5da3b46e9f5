package ddc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A DDC is a running direct discovery controller. It is safe for concurrent use.
type DDC struct {
	cfg      Config
	client   nvmetcp.ClientConfig
	routes   links.Table // for dialing; it remembers which links share a subnet
	server   *nvmetcp.Server
	guests   guestBook
	ad       *nvmeof.Advertisement
	events   *watch.Map[subject, Status]
	pullFrom []netip.AddrPort // where we listen
	looked   chan struct{}    // closed when the first look for CDCs is over
	started  time.Time
	blind    error // why the links cannot be followed, if so

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	wg      sync.WaitGroup
	close   func() error
	unwatch func() // stops following the links

	setting     sync.Mutex     // orders the changes to catalog, machine and withdrawn
	own, kernel []Export       // the catalog's two parts: the caller's and the Target's
	ports       []machine.Port // what its wildcards stand for

	mu         sync.Mutex
	catalog    *catalog
	previous   *catalog // has the rules for entries that the server has yet to drop
	withdrawn  bool     // by Deregister
	generation uint64   // counts the changes to what catalog and withdrawn offer
	machine    *machine.State
	yielded    []string
	warnings   map[warning]error
	conns      map[*cdcConn]struct{}
	sessions   map[nvmeof.ID]*session
	accounts   map[fabrics.NQN]*account
	readers    map[nvmetcp.Peer]struct{} // the connections that have read the log
	visits     visitLog
	changed    chan struct{} // closed and replaced when anything here changes
}

// Start listens and then advertises; ctx bounds this call only. It returns before
// the advertisement can be found, for which see [DDC.WaitAdvertised].
//
// The error for a bad setting wraps [fabrics.ErrInvalid] and names the field. For
// too many Exports it wraps [nvmetcp.ErrNoResources] as well. What the machine's
// state decides is not such an error: a port that is taken, or an address or link
// that is not there.
//
// The hooks (Admit, DialContext and Advertise.Accept) can be called before Start
// returns, so they must not count on its result.
func Start(ctx context.Context, cfg Config) (*DDC, error) {
	d := &DDC{
		cfg: cfg, events: watch.NewMap[subject](Status.equal), machine: new(machine.State), started: time.Now(),
		looked: make(chan struct{}), changed: make(chan struct{}), catalog: new(catalog), previous: new(catalog),
		guests:   guestBook{conns: make(map[fabrics.NQN]int), entries: make(map[fabrics.NQN][]fabrics.HostEntry)},
		sessions: make(map[nvmeof.ID]*session),
		accounts: make(map[fabrics.NQN]*account),
		readers:  make(map[nvmetcp.Peer]struct{}),
		conns:    make(map[*cdcConn]struct{}),
	}
	d.ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	d.close = sync.OnceValue(d.shutdown)
	if err := d.start(ctx); err != nil {
		endpoint.Close(slices.DeleteFunc(slices.Clone(d.cfg.Listeners), func(l net.Listener) bool { return l == nil }))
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
	d.client = nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn), Role: fabrics.DDC}
	d.server, err = nvmetcp.NewServer(nvmetcp.ServerConfig{
		NQN: nqn, Role: fabrics.DDC, Model: cfg.Model, Serial: cfg.Serial, Firmware: cfg.Firmware,
		Admit: d.connect, Disconnected: d.disconnect, Filter: d.filter, Register: d.guests.register, HostFilter: ownOnly,
		MaxConns: cfg.MaxConns, MaxEntries: cfg.MaxEntries, Logger: cfg.Logger,
	})
	if err != nil {
		return err
	}
	d.guests.server = d.server
	d.unwatch, d.blind = cfg.watchLinks(d.setLinks)
	if err := d.SetExports(cfg.Exports); errors.Is(err, nvmetcp.ErrNoResources) {
		return fmt.Errorf("%w configuration: %w", fabrics.ErrInvalid, err)
	} else if err != nil {
		return err
	}
	if err := cfg.listen(ctx); err != nil {
		return err
	}
	for _, l := range cfg.Listeners {
		d.pullFrom = append(d.pullFrom, endpoint.AddrOf(l))
	}
	endpoint.Serve(&d.wg, d.server, cfg.Listeners, d.report)
	if d.ad, err = nvmeof.Advertise(ctx, cfg.Controller, cfg.Advertise); err != nil {
		return fmt.Errorf("in Advertise: %w", err)
	}
	for _, a := range cfg.CDCs {
		d.see(nvmeof.Event{Kind: dnssd.Added, Controller: nvmeof.Controller{
			Instance: a.String(), Role: fabrics.CDC, Transport: fabrics.TCP, NQN: fabrics.DiscoveryNQN,
			Addrs: []netip.Addr{a.Addr()}, Port: a.Port(),
		}})
	}
	d.wg.Go(d.followCDCs)
	d.wg.Go(d.expirePorts)
	d.wg.Go(d.look)
	if cfg.Target != nil {
		d.wg.Go(d.followKernel)
	}
	return nil
}

// notify tells the watchers how each CDC stands, and wakes all who wait for a
// change. The caller holds d.mu.
func (d *DDC) notify() {
	for id, s := range d.sessions {
		d.events.Set(subject{cdc: id}, d.status(s))
	}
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
// [Status.Pending] tells when a CDC has the change. It does not undo
// [DDC.Deregister].
//
// An export that is not valid ([fabrics.ErrInvalid]), or more entries than
// MaxEntries ([nvmetcp.ErrNoResources]), leaves all as it was.
func (d *DDC) SetExports(exports []Export) error {
	own, err := copyExports(exports)
	if err != nil {
		return err
	}
	d.setting.Lock()
	defer d.setting.Unlock()
	return d.setCatalog(own, d.kernel, d.machine)
}

// setCatalog replaces the catalog and, in the same step, the machine by which a
// reader's link is known. The caller holds d.setting.
func (d *DDC) setCatalog(own, kernel []Export, m *machine.State) error {
	if d.ctx.Err() != nil {
		return net.ErrClosed
	}
	old, ports := d.catalog, m.Ports()
	next, err := newCatalog(slices.Concat(own, kernel), ports, d.cfg.MaxEntries)
	if err != nil {
		return err
	}
	if d.blind != nil && len(next.named)+len(next.wildcards) > 0 {
		return fmt.Errorf("in Exports, which have Links or a wildcard: %w", d.blind)
	}
	d.own, d.kernel, d.ports = own, kernel, ports
	same := slices.EqualFunc(old.exports, next.exports, Export.equal)

	// The rules go first, so that no entry is ever served without its own.
	d.mu.Lock()
	if d.catalog, d.machine = next, m; !same {
		d.previous = old
		d.generation++
		d.notify()
	}
	d.review()
	d.mu.Unlock()
	if !same && slices.EqualFunc(old.entries, next.entries, fabrics.Entry.Equal) {
		d.server.Refresh()
	}
	return d.server.SetEntries(next.entries)
}

// WaitAdvertised waits until the DDC can be found, as
// [nvmeof.Advertisement.Wait] does.
func (d *DDC) WaitAdvertised(ctx context.Context) (nvmeof.Controller, error) { return d.ad.Wait(ctx) }

// followCDCs keeps a session with each CDC that the advertisement finds.
func (d *DDC) followCDCs() {
	for ev, err := range d.ad.Watch(d.ctx) {
		if err == nil {
			d.see(ev)
			yielded := d.ad.Yielded()
			d.mu.Lock()
			d.yielded = yielded
			d.review()
			d.mu.Unlock()
		} else if !errors.Is(err, net.ErrClosed) {
			d.events.Report(err) // the advertisement has logged it
		}
	}
}

// Stats describes a DDC at one moment. For its CDCs, see [DDC.CDCs].
type Stats struct {
	Server  nvmetcp.ServerStats
	Yielded []string // the links on which the DDC has given way to a CDC
}

// Stats returns the counters.
func (d *DDC) Stats() Stats { return Stats{Server: d.server.Stats(), Yielded: d.ad.Yielded()} }

// Close withdraws the advertisement, closes every connection and waits for the
// DDC's goroutines. What it registered stays registered. Close may be called more
// than once.
func (d *DDC) Close() error { return d.close() }

func (d *DDC) shutdown() (err error) {
	d.cancel()
	if d.unwatch != nil {
		d.unwatch()
	}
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
