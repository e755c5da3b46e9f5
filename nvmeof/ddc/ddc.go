package ddc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A DDC is a running direct discovery controller. It is safe for concurrent use.
type DDC struct {
	cfg       Config
	host      fabrics.Host // the identity with which we connect to CDCs
	routes    links.Table  // for dialing; it remembers which links share a subnet
	server    *nvmetcp.Server
	view      atomic.Pointer[view]
	ad        *nvmeof.Advertisement
	events    *watch.Map[subject, Status]
	listening []netip.AddrPort
	serving   endpoint.Serving
	started   time.Time
	linksErr  error // why the links cannot be followed, if so

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	wg      sync.WaitGroup
	close   func() error
	unwatch func()      // stops following the links
	expiry  *time.Timer // fires when a removed address is to be forgotten
	noting  sync.Mutex  // held throughout noteUnlisted

	mu          sync.Mutex
	changed     wait.Signal
	own, kernel []*export // the catalog's two parts: the caller's and the Target's
	catalog     *catalog
	entries     []fabrics.Entry // a buffer in which to pass the log to the server
	state       reconcile.State
	sessions    map[nvmeof.ID]*session
	peers       map[nvmetcp.Peer]uint64 // the connected peers, and the generation that each has read, if any
	hosts       map[fabrics.NQN][]fabrics.HostEntry
	unlisted    []string
	warnings    map[subject]Status
}

// Start listens and then advertises; ctx bounds this call only. It returns before
// the advertisement can be found, for which see [DDC.WaitAdvertised].
//
// The error for a bad setting wraps [fabrics.ErrInvalid] and names the field. For too many
// Exports it wraps [nvmetcp.ErrNoResources] as well. An error that depends on the machine's
// state does not wrap ErrInvalid: a port that is taken, or an address or link that does not
// exist.
//
// The hooks (Admit, DialContext and Advertise.Accept) can be called before Start
// returns, so they must not count on its result.
func Start(ctx context.Context, cfg Config) (*DDC, error) {
	d := &DDC{
		cfg: cfg, events: watch.NewMap[subject](Status.equal), started: time.Now(),
		catalog:  new(catalog),
		expiry:   time.NewTimer(math.MaxInt64),
		state:    reconcile.State{Pull: cfg.Advertise.Registration == nvmeof.Pull, Zoning: cfg.Policy == Zoned, Machine: new(machine.State)},
		sessions: make(map[nvmeof.ID]*session),
		peers:    make(map[nvmetcp.Peer]uint64),
		hosts:    make(map[fabrics.NQN][]fabrics.HostEntry),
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
	cfg, sys := &d.cfg, system.From(ctx)
	d.routes.System = sys
	if err := d.readKernel(); err != nil {
		return err
	}
	d.state.Sole = cmp.Or(cfg.Controller.NQN, fabrics.DiscoveryNQN) == fabrics.DiscoveryNQN
	nqn, err := cfg.complete(sys)
	if err != nil {
		return err
	}
	d.host, d.state.Name = fabrics.HostFor(nqn), cfg.name(sys)
	d.server, err = nvmetcp.NewServer(nvmetcp.ServerConfig{
		NQN: nqn, Aliases: cfg.Aliases, Role: fabrics.DDC, OwnEntry: cfg.OwnEntry,
		Model: cfg.Model, Serial: cfg.Serial, Firmware: cfg.Firmware,
		Admit: d.admit, Disconnected: d.disconnected, PortFilter: d.portLocal,
		Credentials: cfg.Credentials, TLSKeys: cfg.TLSKeys, TLSOptional: cfg.TLSOptional, Authenticated: d.authenticated,
		Register: d.registerHosts, HostFilter: ownOnly,
		MaxConns: cfg.MaxConns, MaxEntries: cfg.MaxEntries, Logger: cfg.Logger,
	})
	if err != nil {
		return err
	}
	logs.Of(d.server).Read = d.logRead
	d.update(d.publish)
	d.unwatch, d.linksErr = sys.WatchLinks(func(links []netmon.Link) { d.followLinks(&links) })
	if err := d.SetExports(cfg.Exports); errors.Is(err, nvmetcp.ErrNoResources) {
		return fmt.Errorf("%w configuration: %w", fabrics.ErrInvalid, err)
	} else if err != nil {
		return err
	}
	if err := cfg.listen(ctx); err != nil {
		return err
	}
	cfg.Exports = nil
	for _, l := range cfg.Listeners {
		d.listening = append(d.listening, endpoint.AddrOf(l))
	}
	d.serving.Serve(d.ctx, &d.wg, d.server, cfg.Listeners, func(err error) { d.report("serving", err) })
	if d.ad, err = nvmeof.Advertise(ctx, cfg.Controller, cfg.Advertise); err != nil {
		return fmt.Errorf("in Advertise: %w", err)
	}
	if err := d.SetCDCs(cfg.CDCs); err != nil {
		return err
	}
	if !cfg.External {
		d.wg.Go(func() { d.serving.Unadvertise(d.ctx, d.ad, cfg.Controller) })
	}
	d.wg.Go(d.followCDCs)
	if cfg.Credentials != nil || cfg.TLSKeys != nil {
		d.wg.Go(d.followTrust)
	}
	d.wg.Go(d.expirePorts)
	if cfg.Target != nil {
		d.wg.Go(d.followKernel)
	}
	return nil
}

// unlock publishes the changes to watchers, wakes the goroutines that wait for one, and
// releases d.mu. It logs only after that.
func (d *DDC) unlock() {
	all := make(map[subject]Status)
	maps.Copy(all, d.warnings)
	for id, s := range d.sessions {
		status := s.status()
		d.updateTrust(s, status.Err)
		all[subject{cdc: id}] = status
	}
	news := d.events.Replace(all)
	d.changed.Notify()
	d.mu.Unlock()
	for _, k := range news {
		switch s := all[k]; {
		case k.cause != "":
			d.cfg.Logger.Warn("ddc", "err", s.Err)
		case s.Err != nil:
			d.cfg.Logger.Warn("not registered", "cdc", s.CDC.Instance, "link", s.Link, "err", s.Err)
		case s.Registered && !s.Pending:
			d.cfg.Logger.Info("registered", "cdc", s.CDC.Instance, "link", s.Link)
		}
	}
}

// update makes a change under d.mu.
func (d *DDC) update(change func()) {
	d.mu.Lock()
	defer d.unlock()
	change()
}

// await waits until cond, which it calls with d.mu held, is true. It reports false if
// ctx ends or the DDC is closed first.
func (d *DDC) await(ctx context.Context, cond func() bool) bool {
	for ctx.Err() == nil && d.ctx.Err() == nil {
		d.mu.Lock()
		ok, changed := cond(), d.changed.Changed()
		d.mu.Unlock()
		if ok {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-d.ctx.Done():
		}
	}
	return false
}

// report passes on a failure that does not end the DDC, if err is one.
func (d *DDC) report(doing string, err error) {
	if err != nil && d.ctx.Err() == nil {
		d.cfg.Logger.Warn(doing, "err", err)
		d.events.Report(fmt.Errorf("ddc: %s: %w", doing, err))
	}
}

// SetExports replaces [Config.Exports] with a copy of exports. It notifies the
// connected hosts and starts to bring the CDCs up to date, and waits for neither.
// [Status.Pending] tells when a CDC has the change. It does not undo
// [DDC.Deregister].
//
// An export that is not valid ([fabrics.ErrInvalid]), or more entries than MaxEntries
// ([nvmetcp.ErrNoResources]), changes nothing.
func (d *DDC) SetExports(exports []Export) error {
	d.mu.Lock()
	defer d.unlock()
	own, err := copyExports(exports, d.own)
	if err != nil {
		return err
	}
	return d.setCatalog(own, d.kernel)
}

// SetAliases replaces [Config.Aliases], and closes the connections that were made to a
// name that it drops. A name that is not valid leaves them as they were.
func (d *DDC) SetAliases(aliases []fabrics.NQN) error { return d.server.SetAliases(aliases) }

// setCatalog replaces the catalog, and passes on what has changed. The caller holds d.mu.
func (d *DDC) setCatalog(own, kernel []*export) error {
	if d.ctx.Err() != nil {
		return net.ErrClosed
	}
	old := d.catalog
	next, err := newCatalog(append(slices.Clip(own), kernel...), d.state.Machine.Ports(), d.cfg.MaxEntries)
	if err != nil {
		return err
	}
	if d.linksErr != nil && len(next.named)+len(next.wildcards) > 0 {
		return fmt.Errorf("in Exports, which have Links or a wildcard: following the links: %w", d.linksErr)
	}
	d.own, d.kernel, d.catalog = own, kernel, next
	changed := append(next.without(old), old.without(next)...)
	for _, c := range changed {
		var offers []reconcile.Offer
		for _, x := range next.byKey[c.sum] {
			if x.Entry.Kind != fabrics.CurrentDiscovery && d.forCDC(x.Links...)(x) {
				offers = append(offers, d.cfg.offer(x))
			}
		}
		d.state.SetOffers(endpoint.KeyOf(c.Entry), offers)
	}
	if changed != nil || !slices.EqualFunc(old.listed, next.listed, func(x, y *export) bool { return x.sum == y.sum }) {
		d.publish()
	}
	return nil
}

// WaitAdvertised waits until the DDC can be found, as
// [nvmeof.Advertisement.Wait] does.
func (d *DDC) WaitAdvertised(ctx context.Context) (nvmeof.Controller, error) { return d.ad.Wait(ctx) }

// followCDCs keeps a session with each CDC that the advertisement finds.
func (d *DDC) followCDCs() {
	for ev, err := range d.ad.Watch(d.ctx) {
		if err == nil {
			d.report("following the CDCs", d.cdcChanged(ev))
			d.noteUnlisted()
		} else if !errors.Is(err, net.ErrClosed) {
			d.events.Report(err) // the advertisement has logged it
		}
	}
}

// Stats describes a DDC at one moment. For its CDCs, see [DDC.CDCs].
type Stats struct {
	Server  nvmetcp.ServerStats
	Yielded []string // the links on which the DDC has stopped advertising itself because of a CDC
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
