package host

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// ConnectConfig configures a [Connector]. Its functions are called from one
// goroutine: when a path appears or changes, and every 5 s or so while it has no
// connection.
type ConnectConfig struct {
	// Allow says which paths to connect. It is required. It is also asked just
	// before each attempt. A refusal never ends a connection that exists.
	Allow Policy

	// Options returns the settings for a path. Nil means the zero [Options].
	// They do not change a connection that exists, but their Credentials hook is
	// asked every 5 s or so for one that has a secret, so that it can rotate.
	Options func(Path) Options

	// Prune disconnects a path that no log has listed for PruneDelay. Throughout that time,
	// the controllers that last listed it must have been reachable at the same addresses,
	// and the view's limits must have left no controller out. It applies only to
	// connections that this Connector made.
	//
	// A path stays while one of its devices is mounted, held by the kernel or open in a
	// process that /proc shows; Watch then reports an error that wraps [syscall.EBUSY]. See
	// also [ErrProtected].
	Prune bool

	// PruneDelay gives a restarted CDC time to fill its log again. The default
	// is 2 minutes.
	PruneDelay time.Duration

	// Logger is told of connections and failures. Nil is silent.
	Logger *slog.Logger
}

// A Connection is a controller of the kernel that serves an allowed path.
type Connection struct {
	Path       Path     // as it was last listed
	Listed     bool     // the view still has the path
	Controller string   // the kernel's name, such as "nvme3"
	Live       bool     // otherwise the kernel is reconnecting
	Adopted    bool     // it was not made by this Connector
	Devices    []string // its block devices, such as "/dev/nvme3n1"; paths may share them

	// These are as in [Controller]. An adopted connection has its own LossTimeout, by
	// default 10 minutes; see [Options.OverrideLossTimeout].
	State       ControllerState
	LossTimeout time.Duration
	Namespaces  []Namespace
}

// String returns the path, the kernel's controller, its state and its devices. It
// is safe for a terminal.
func (c Connection) String() string {
	state := []string{c.Controller, "reconnecting"}
	if c.Live {
		state[1] = "live"
	}
	if c.Adopted {
		state = append(state, "adopted")
	}
	if !c.Listed {
		state = append(state, "unlisted")
	}
	return fmt.Sprintf("%v: %s", c.Path, strings.Join(append(state, c.Devices...), " "))
}

func (c Connection) clone() Connection {
	c.Path, c.Devices, c.Namespaces = c.Path.clone(), slices.Clone(c.Devices), slices.Clone(c.Namespaces)
	return c
}

// equal leaves out the path's sources, whose changes are the view's to report.
func (c Connection) equal(o Connection) bool {
	return c.Path.Entry.Equal(o.Path.Entry) && c.Listed == o.Listed && c.Controller == o.Controller &&
		c.Live == o.Live && c.Adopted == o.Adopted && slices.Equal(c.Devices, o.Devices) &&
		c.State == o.State && c.LossTimeout == o.LossTimeout && slices.Equal(c.Namespaces, o.Namespaces)
}

// A ConnectionEvent reports a change to the connection of one path.
type ConnectionEvent struct {
	Kind       dnssd.EventKind
	Connection Connection // for Removed, the state that was last reported
}

// ConnectStats counts what a [Connector] has done.
type ConnectStats struct {
	Connects    uint64 // connections made
	Failures    uint64 // attempts that failed or were refused
	Disconnects uint64 // connections pruned
}

// A Connector keeps the allowed paths of a view connected, once each. It is
// safe for concurrent use.
//
// It adopts a connection that has the same subsystem, host, transport and address, and the
// same Options.LocalAddr and Link if those are set. Unless those options choose another
// route, a path with a [Path.Link] is bound to that link, and adopts only a connection that
// is known to go through it. The link may show as a zone, host_iface, host_traddr or
// src_addr. If sysfs does not show whether a connection belongs to a path, Watch reports
// that and the path is not connected again. If the kernel shows no hostnqn, the Connector
// adopts the connection as nvme-cli does, and reports that it may be another host's.
//
// The Connector retries a failure as a [View] does, and within 5 s replaces a
// connection that has gone from the kernel, even if an administrator removed it.
// A path that has a secret or a TLS key is retried at intervals that grow from
// about 10 s to 5 minutes, and afresh once its secret or key changes.
//
// If a path should have TLS but is already connected without it, the Connector neither
// adopts nor ends that connection; the error wraps [ErrInsecure].
//
// If the target of a new connection gives another NQN than the log did, the Connector ends
// the connection at once, unless the policy allows that path too, and tries again in an
// hour. The kernel does not compare the NQNs, so the disks can appear for a moment.
type Connector struct {
	view    *View
	cfg     ConnectConfig
	conns   watchState[Connection]
	wake    wait.Signal
	cancel  context.CancelFunc
	stopped <-chan struct{}
	wg      sync.WaitGroup

	// These belong to run.
	targets     map[PathID]*target
	controllers map[place][]kernelController // for our host, as last scanned, by places without zones
	unscanned   map[place]bool               // where we have connected since

	mu       sync.Mutex
	stats    ConnectStats
	requests []request
}

// Connect starts connecting the paths of v, under its identity, until the Connector or v is
// closed; ctx bounds this call only. It needs Linux, root and the nvme_tcp or nvme_rdma
// module. Its error says which is missing, and wraps [errors.ErrUnsupported] unless that is
// root.
func Connect(ctx context.Context, v *View, cfg ConnectConfig) (*Connector, error) {
	if cfg.Allow == nil {
		return nil, fmt.Errorf("%w configuration: Allow is required, since anyone can advertise a subsystem", fabrics.ErrInvalid)
	}
	if cfg.PruneDelay < 0 {
		return nil, fmt.Errorf("%w prune delay %v: must not be negative", fabrics.ErrInvalid, cfg.PruneDelay)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if err := v.kernel.check(); err != nil {
		return nil, fmt.Errorf("host: %w", err)
	}
	cfg.PruneDelay = cmp.Or(cfg.PruneDelay, 2*time.Minute)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	c := &Connector{
		view:    v,
		cfg:     cfg,
		conns:   newWatchState(Connection.equal),
		targets: make(map[PathID]*target),
	}
	ctx, c.cancel = context.WithCancel(context.WithoutCancel(ctx))
	c.stopped = ctx.Done()
	c.wg.Go(func() {
		defer c.cancel()
		for _, err := range v.Watch(ctx) {
			if err == nil {
				c.wake.Notify()
			}
		}
	})
	c.wg.Go(func() {
		defer c.conns.Close()
		c.run(ctx)
	})
	return c, nil
}

// Watch reports the connections, first those that exist and then each change, until ctx is
// done. A slow reader blocks nothing, because changes to one connection are merged.
//
// An error comes with a zero event. It says why a path is not connected, not
// secure or not pruned: once for each reason, also to a reader who starts later.
// Only [net.ErrClosed], once the Connector has stopped, ends the sequence.
func (c *Connector) Watch(ctx context.Context) iter.Seq2[ConnectionEvent, error] {
	return events(ctx, c.conns, func(kind dnssd.EventKind, conn Connection) ConnectionEvent {
		return ConnectionEvent{kind, conn.clone()}
	})
}

// Connections returns the connections, sorted by subsystem.
func (c *Connector) Connections() []Connection {
	conns := c.conns.values()
	for i, conn := range conns {
		conns[i] = conn.clone()
	}
	return conns
}

// Stats returns the Connector's counters.
func (c *Connector) Stats() ConnectStats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stats
}

func (c *Connector) count(n *uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*n++
}

// Close stops the Connector and disconnects nothing. It may be called more than once. The
// kernel cannot cut an attempt short, so after 1 s Close leaves one that is in progress to
// finish alone. The process cannot exit before the kernel returns.
func (c *Connector) Close() error {
	c.cancel()
	c.wg.Wait()
	return nil
}
