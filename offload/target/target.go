package target

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"log/slog"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

// Config holds the options of [New]. The zero value works, and admits no host
// until [Target.SetHosts] names one. The fields are those of [SubsystemConfig] and
// [ServerConfig], with the differences given here.
type Config struct {
	// NQN names the subsystem. The default is derived from the identity of the
	// machine and the name of the device.
	NQN fabrics.NQN
	// Serial and Model are shown to hosts.
	Serial, Model string

	// Hosts lists the hosts that may discover the subsystem and connect to it.
	Hosts []fabrics.NQN
	// AnyHost admits every host instead.
	AnyHost bool
	// Credentials makes hosts prove their names, on every queue of the subsystem
	// and of the discovery subsystem.
	Credentials fabrics.CredentialsFunc

	// Drives are served from the start.
	Drives []Drive
	// ANA gives each ANA group its first state on this path.
	ANA map[uint32]fabrics.ANAState

	// SRQ configures the offloaded path. MaxIOSize defaults to the most that Drives
	// accept, up to 1 MiB, and PageSize to theirs. Without Drives it defaults to
	// 128 KiB. Staging may be set, and has the default of [offload.SRQConfig].
	SRQ offload.SRQConfig
	// Timeout is how long a drive may take over a command.
	Timeout time.Duration
	// MaxKeepAlive is the longest keep-alive timeout that a host may ask for.
	MaxKeepAlive time.Duration

	// MaxControllers limits the connected I/O controllers, and separately the
	// discovery controllers. The default is 256.
	MaxControllers int
	// MaxQueues limits the I/O queues of one controller.
	MaxQueues int
	// QueueDepth is the most entries that a host's I/O queue may have.
	QueueDepth int
	// MinControllerID and MaxControllerID bound the identifiers of I/O controllers.
	// Targets that are paths to one subsystem need ranges that do not overlap.
	// Ports are numbered from 1, or with ANA from MinControllerID.
	MinControllerID, MaxControllerID uint16

	// Logger receives connections, refusals and failures. Nil is silent.
	Logger *slog.Logger
}

// A Target is a [Server] with one [Subsystem], which keeps its SRQ and its queues on
// the drives even while no host is connected. So a drive that is unfit or fails is
// reported at once. A Target is safe for concurrent use.
type Target struct {
	_   [0]func() // not comparable
	srv *Server
	sub *Subsystem
}

// New returns a target on dev, which no host can reach until [Target.Listen]. The
// caller keeps dev and the drives, and closes them after the target. The error is
// [syscall.EINVAL] for a bad setting, or [fabrics.ErrInvalid] for a bad NQN.
func New(dev *offload.Device, cfg Config) (*Target, error) {
	namespaces, volumes, err := listNamespaces(cfg.Drives)
	if err != nil {
		return nil, err
	}
	maxIOSize := min(1<<20, dev.Caps().MaxIOSize)
	for _, v := range volumes {
		cfg.SRQ.PageSize = cmp.Or(cfg.SRQ.PageSize, v.PageSize)
		maxIOSize = min(maxIOSize, cmp.Or(v.MaxIOSize, maxIOSize))
	}
	if len(volumes) > 0 {
		cfg.SRQ.MaxIOSize = cmp.Or(cfg.SRQ.MaxIOSize, maxIOSize)
	}
	srv, first, err := newServer(dev, ServerConfig{
		Credentials:     cfg.Credentials,
		SRQ:             cfg.SRQ,
		Timeout:         cfg.Timeout,
		MaxKeepAlive:    cfg.MaxKeepAlive,
		MaxControllers:  cmp.Or(cfg.MaxControllers, 256),
		MaxQueues:       cfg.MaxQueues,
		QueueDepth:      cfg.QueueDepth,
		MinControllerID: cfg.MinControllerID,
		MaxControllerID: cfg.MaxControllerID,
		Logger:          cfg.Logger,
	})
	if err != nil {
		return nil, err
	}
	sub, err := srv.newSubsystem(SubsystemConfig{
		NQN:         cmp.Or(cfg.NQN, defaultNQN(dev)),
		Serial:      cfg.Serial,
		Model:       cfg.Model,
		Hosts:       cfg.Hosts,
		AnyHost:     cfg.AnyHost,
		Credentials: cfg.Credentials,
		ANA:         cfg.ANA,
	})
	if err != nil {
		return nil, errors.Join(err, first.release(), srv.Close())
	}
	sub.srq, sub.users = first, 1 // the target itself, so that it never goes idle
	if len(cfg.ANA) == 0 {
		srv.nextPort = 1
	}
	srv.sole, srv.serial, srv.model = sub, sub.cfg.Serial, sub.cfg.Model
	if err := srv.publish(sub, namespaces); err != nil {
		return nil, errors.Join(err, srv.Close())
	}
	return &Target{srv: srv, sub: sub}, nil
}

// NQN returns the name of the subsystem.
func (t *Target) NQN() fabrics.NQN { return t.sub.NQN() }

// Listen is like [Server.Listen], but returns the entry that it adds to the
// discovery log.
func (t *Target) Listen(addr netip.AddrPort) (fabrics.Entry, error) {
	port, err := t.srv.Listen(addr)
	if err != nil {
		return fabrics.Entry{}, err
	}
	return t.sub.entry(port), nil
}

// SetHosts replaces the list of allowed hosts; see [Subsystem.SetHosts].
func (t *Target) SetHosts(hosts []fabrics.NQN) error { return t.sub.SetHosts(hosts) }

// AddNamespace starts serving ns; see [Subsystem.AddNamespace].
func (t *Target) AddNamespace(ns Namespace) error { return t.sub.AddNamespace(ns) }

// RemoveNamespace stops serving a namespace; see [Subsystem.RemoveNamespace].
func (t *Target) RemoveNamespace(ctx context.Context, id uint32) error {
	return t.sub.RemoveNamespace(ctx, id)
}

// SetANAState changes the state of a group on this path; see [Subsystem.SetANAState].
func (t *Target) SetANAState(ctx context.Context, group uint32, state fabrics.ANAState) error {
	return t.sub.SetANAState(ctx, group, state)
}

// Watch is like [Server.Watch]. Its events leave Subsystem empty.
func (t *Target) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		for event, err := range t.srv.Watch(ctx) {
			if event.Subsystem = ""; !yield(event, err) {
				return
			}
		}
	}
}

// Stats returns the target's counters.
func (t *Target) Stats() Stats { return t.srv.Stats() }

// Close closes the target; see [Server.Close].
func (t *Target) Close() error { return t.srv.Close() }
