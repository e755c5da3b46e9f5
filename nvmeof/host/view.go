package host

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// A View is the live set of paths that discovery controllers offer this host. It is safe
// for concurrent use.
//
// # Connections
//
// The view holds one connection to each controller. If a controller has several addresses,
// it starts on one every 250 ms, at most 16 at once, and keeps the first that works; only
// that address's log counts. It reads the log at each change event, and polls a controller
// that cannot report changes on a new connection each time.
//
// After a failure it keeps the last log, has the browser reconfirm the advertisement, and
// tries again at jittered intervals that grow from 100 ms to 30 s. A command may take 10 s.
//
// It reads an RDMA controller through the Linux kernel, which needs root, and always under
// the well-known NQN. It does not follow a referral that needs a secure channel, or one
// from another machine to loopback.
//
// # Older and faulty controllers
//
// The view needs only Connect, enabling, Identify and the discovery log. If a controller
// refuses or ignores any other step, or closes the connection at it, the view continues
// without that step. It lists the step in [Source.Lacks], logs that, and retries it as
// [nvmetcp.Memory] describes.
//
// A controller that offers events is polled too, by the header of its log, until it has
// sent one. A controller without the Supported Log Pages log (00h), as before NVMe 2.0,
// gets a new connection for each event and each poll, because Ceph's gateway keeps serving
// a connection's first log. If [nvmetcp.Client.ReadLog] cannot get a whole log, the view
// reports an error and keeps the last one.
//
// # Limits
//
// Anyone on a link can advertise, so [Config.MaxSources] and [Config.MaxPaths] bound what a
// view holds. A log may have 64 MiB, which holds the 50,000 entries of a default CDC with
// their labels. The logs that are being read share 128 MiB beyond the first 256 KiB of
// each.
//
// At every limit, static controllers take precedence, in their order; then those that they
// refer to; then all others, the longest known first. So a new advertisement never
// displaces a path. For a controller that is left out, [View.Watch] reports an error that
// wraps [nvmetcp.ErrNoResources], and the view follows the controller once there is room.
type View struct {
	cfg        Config
	kernel     kernel
	links      router
	readBudget readBudget
	paths      watchState[Path]
	wake       wait.Signal // asks for a merge
	cancel     context.CancelFunc
	wg         sync.WaitGroup

	mu          sync.Mutex
	adverts     map[sourceID]*advert
	discoveries int // counts adverts and sources, to order them
	sources     map[sourceID]*source
	sessions    map[route]*session        // those that have not ended
	listed      map[PathID]listing        // the result of the last merge
	current     map[sourceID]reachability // the sources in that merge
	partial     bool                      // a limit kept some controller or log out of that merge
	stats       Stats
}

// An advert is a browser's latest report of a controller.
type advert struct {
	connParams
	order   int
	expires time.Time // set once it is withdrawn
}

// Stats counts what a [View] has done.
type Stats struct {
	Sources   int    // controllers followed now
	Reachable int    // those whose log is current
	Paths     int    // paths now
	LogReads  uint64 // logs read
	Failures  uint64 // attempts that failed and connections that were lost
}

// Start starts a view, which runs until it is closed; ctx bounds this call
// only. It does not wait for any controller.
func Start(ctx context.Context, cfg Config) (*View, error) {
	return discover(ctx, cfg, kernelIn(ctx))
}

func discover(ctx context.Context, cfg Config, k kernel) (*View, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	cfg, err := cfg.resolve(ctx)
	if err != nil {
		return nil, err
	}
	v := &View{
		cfg:        cfg,
		kernel:     k,
		links:      router{links.Table{System: system.From(ctx)}},
		readBudget: readBudget{reads: make(map[*source]*logRead)},
		paths:      newWatchState(Path.equal),
		adverts:    make(map[sourceID]*advert),
		sources:    make(map[sourceID]*source),
		sessions:   make(map[route]*session),
	}
	ctx, v.cancel = context.WithCancel(context.WithoutCancel(ctx))
	for i, b := range cfg.Browsers {
		v.wg.Go(func() { v.browse(ctx, i, b) })
	}
	v.wg.Go(func() {
		for ctx.Err() == nil {
			changed := v.wake.Changed()
			await(ctx, changed, v.merge(ctx))
		}
	})
	return v, nil
}

// Host returns the identity that the view presents.
func (v *View) Host() fabrics.Host { return v.cfg.Host }

// Watch reports the paths, first those that are known and then each change, until ctx is
// done. A slow reader blocks nothing, because changes to one path are merged.
//
// An error comes with a zero Event. It may come from a browser. Otherwise it says that a
// browser has stopped, or why a controller is unreachable or left out. Such an error is
// reported once each time that it arises, and also to a reader who starts later. The
// sequence goes on, except after Close, when it ends with [net.ErrClosed].
func (v *View) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return events(ctx, v.paths, func(kind dnssd.EventKind, p Path) Event { return Event{kind, p.clone()} })
}

// Paths returns the paths, sorted by subsystem.
func (v *View) Paths() []Path {
	paths := v.paths.values()
	for i, p := range paths {
		paths[i] = p.clone()
	}
	return paths
}

// snapshot returns the result of the last merge, which is never modified.
func (v *View) snapshot() (listed map[PathID]listing, current map[sourceID]reachability, partial bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.listed, v.current, v.partial
}

// Sources returns the discovery controllers that are followed: the static ones,
// and then the others, oldest first.
func (v *View) Sources() []Source {
	v.mu.Lock()
	defer v.mu.Unlock()
	var all []Source
	for _, s := range slices.SortedFunc(maps.Values(v.sources), func(a, b *source) int { return a.order - b.order }) {
		all = append(all, s.describe())
	}
	return all
}

// Stats returns the view's counters.
func (v *View) Stats() Stats {
	v.mu.Lock()
	defer v.mu.Unlock()
	stats := v.stats
	stats.Sources, stats.Paths = len(v.current), len(v.listed)
	for _, r := range v.current {
		if !r.since.IsZero() {
			stats.Reachable++
		}
	}
	return stats
}

// Close ends the connections to discovery controllers and waits for the view's
// goroutines. It touches no I/O connection, and may be called more than once.
func (v *View) Close() error {
	v.cancel()
	v.wg.Wait()
	v.paths.Close()
	return nil
}

func (v *View) raise(about subject, err error) {
	if v.paths.raise(about, err) {
		v.cfg.Logger.Warn("discovery", "err", err)
	}
}

// browse keeps the adverts of one browser. They stay if it stops.
func (v *View) browse(ctx context.Context, index int, b dnssd.Browser) {
	var last error
	for ev, err := range nvmeof.Discover(ctx, b, nvmeof.Query{Links: v.cfg.Links}) {
		if last = err; err != nil {
			v.cfg.Logger.Warn("browsing", "err", err)
			v.paths.Report(err)
			continue
		}
		c := ev.Controller
		id := sourceID{origin: Advertised, browser: index, advert: ev.ID()}
		if ev.Kind == dnssd.Removed || v.cfg.Accept != nil && !v.cfg.Accept(ev) {
			v.withdraw(id)
			continue
		}
		v.links.Refresh() // its link may have just come up
		v.advertise(id, connParams{
			instance: c.Instance, link: ev.Link, domain: c.Domain,
			transport: c.Transport, nqn: c.NQN, addrs: c.AddrPorts(),
			reconfirm: func() { nvmeof.Reconfirm(b, ev) },
		})
	}
	// A bad link ends a browse at once, before anyone can be watching.
	if last != nil && ctx.Err() == nil {
		v.raise(subject{topic: browseEnded, browser: index}, fmt.Errorf("host: Browsers[%d] has stopped: %w", index, last))
	}
}

func (v *View) advertise(id sourceID, params connParams) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.adverts[id] == nil {
		v.discoveries++
		v.adverts[id] = &advert{order: v.discoveries}
	}
	v.adverts[id].connParams, v.adverts[id].expires = params, time.Time{}
	v.wake.Notify()
}

func (v *View) withdraw(id sourceID) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch a, s := v.adverts[id], v.sources[id]; {
	case s == nil || s.session == nil:
		delete(v.adverts, id) // There is no log to keep.
	case a != nil && !a.withdrawn:
		a.withdrawn, a.expires = true, time.Now().Add(v.cfg.Linger)
	}
	v.wake.Notify()
}
