package target

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A Server serves any number of NVM subsystems at the same addresses, and a
// discovery subsystem that lists them. It is safe for concurrent use.
type Server struct {
	cfg           ServerConfig // with the SRQ's defaults too
	dev           *offload.Device
	log           *slog.Logger
	guard         *inband.Guard
	serial, model string     // of discovery controllers
	sole          *Subsystem // of a Target; otherwise nil
	canDivert     bool       // the provider has offload.SRQ.Divert

	ctx     context.Context // of listeners, subsystems and queues
	cancel  context.CancelCauseFunc
	serving sync.WaitGroup // the goroutines of listeners and queues
	close   func() error

	stopWatching func() // ends watchDevice, and waits for it

	adminCommands, softwareCommands, refused atomic.Uint64

	// listening is held while a listener is added, which may be slow, and keeps
	// Close from missing it.
	listening sync.Mutex

	mu            sync.Mutex                 // guards the rest, and the state of all that the server has
	subsystems    map[fabrics.NQN]*Subsystem // with those that are being removed
	ports         []fabrics.Entry            // one for each listener
	nextPort      uint16
	generation    uint64 // of the discovery log
	io, discovery controllerTable
	origins       map[netip.Addr]*origin
	queues        map[*offload.QP]*queue
	unfinished    []*queue // accepted but not yet connected and authenticated, oldest first
	backends      map[*offload.Backend]*backend
	rewatch       context.CancelFunc // makes watchDevice start over
	offloaded     offload.Stats      // of the SRQs that subsystems have given up

	// What Watch reports, besides the controllers.
	failed     []*namespace
	refusals   []*Event // the latest
	listenErrs []error  // at most one for each listener
	changed    wait.Signal
	closed     bool
}

// NewServer returns a server on dev, which no host can reach until
// [Server.Listen]. The caller keeps dev and the drives, and closes them after the
// server. The error is [syscall.EINVAL] for a bad setting.
func NewServer(dev *offload.Device, cfg ServerConfig) (*Server, error) {
	if cfg.SRQ.Staging != nil {
		return nil, errorf(syscall.EINVAL, "subsystems cannot share SRQ.Staging; set StagingSize, or use a Target")
	}
	cfg, err := cfg.resolve(dev.Caps())
	if err != nil {
		return nil, err
	}
	cfg.StagingSize = cmp.Or(cfg.StagingSize, max(8*cfg.SRQ.MaxIOSize, dev.Caps().MinStagingSize))
	srv, first, err := newServer(dev, cfg)
	if err != nil {
		return nil, err
	}
	if err := first.release(); err != nil {
		return nil, errors.Join(err, srv.Close())
	}
	return srv, nil
}

// newServer also returns an SRQ, because only making one shows whether the device
// takes cfg.SRQ, and what its defaults are.
func newServer(dev *offload.Device, cfg ServerConfig) (*Server, *srq, error) {
	cfg, err := cfg.resolve(dev.Caps())
	if err != nil {
		return nil, nil, err
	}
	first, err := newSRQ(dev, cfg)
	if err != nil {
		return nil, nil, err
	}
	staging := cfg.SRQ.Staging
	cfg.SRQ = first.Config()
	cfg.SRQ.Staging = staging
	srv := &Server{
		cfg:        cfg,
		dev:        dev,
		log:        cfg.Logger,
		guard:      inband.NewGuard(),
		serial:     defaultSerial(defaultNQN(dev)),
		model:      defaultModel,
		canDivert:  dev.Provider() == offload.Software,
		subsystems: make(map[fabrics.NQN]*Subsystem),
		nextPort:   cfg.MinControllerID,
		io:         newControllerTable(cfg.MinControllerID, cfg.MaxControllerID),
		discovery:  newControllerTable(1, nvme.MaxControllerID),
		origins:    make(map[netip.Addr]*origin),
		queues:     make(map[*offload.QP]*queue),
		backends:   make(map[*offload.Backend]*backend),
		rewatch:    func() {},
	}
	srv.ctx, srv.cancel = context.WithCancelCause(context.Background())
	srv.close = sync.OnceValue(srv.shutDown)

	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	watching.Go(func() { srv.watchDevice(ctx) })
	srv.stopWatching = func() {
		cancel()
		watching.Wait()
	}
	return srv, first, nil
}

func defaultNQN(dev *offload.Device) fabrics.NQN {
	return fabrics.DeriveUUID(identity.Machine(), "target", dev.Name()).NQN()
}

// watchDevice passes the device's events to the back ends and the I/O queues that
// they concern, until ctx ends. A back end may fail before the server knows it, so
// each new one makes the watch start over, which repeats the events.
func (srv *Server) watchDevice(ctx context.Context) {
	for ctx.Err() == nil {
		round, cancel := context.WithCancel(ctx)
		srv.mu.Lock()
		srv.rewatch = cancel
		srv.mu.Unlock()
		for event, err := range srv.dev.Watch(round) {
			srv.mu.Lock()
			if b := srv.backends[event.Backend]; b != nil {
				b.frozen = true
				b.retire(event.Err)
			} else if q := srv.queues[event.QP]; q != nil && q.id != 0 {
				q.cancel(event.Err) // it may be waiting for a drive, and not notice
			} else if err != nil {
				for _, b := range srv.backends {
					b.retire(err)
				}
			}
			srv.mu.Unlock()
		}
		<-round.Done()
		cancel()
	}
}

// AddSubsystem starts serving a subsystem at every address of the server, and tells
// the hosts that may discover it. It is idle until a host connects: it has no SRQ,
// no queue on its drives and no goroutine.
//
// The error is [syscall.EEXIST] if the NQN is taken, [syscall.EINVAL] for a bad
// setting, [fabrics.ErrInvalid] for a bad NQN, or one of [Subsystem.AddNamespace].
func (srv *Server) AddSubsystem(cfg SubsystemConfig) (*Subsystem, error) {
	namespaces, _, err := listNamespaces(cfg.Drives)
	if err != nil {
		return nil, err
	}
	s, err := srv.newSubsystem(cfg)
	if err != nil {
		return nil, err
	}
	if err := srv.publish(s, namespaces); err != nil {
		return nil, err
	}
	return s, nil
}

// publish gives s its namespaces, and only then lets hosts find it. If that fails,
// it closes s.
func (srv *Server) publish(s *Subsystem, namespaces []Namespace) (err error) {
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
		}
	}()
	for _, ns := range namespaces {
		if err := s.AddNamespace(ns); err != nil {
			return err
		}
	}
	srv.mu.Lock()
	defer srv.mu.Unlock()
	switch {
	case srv.ctx.Err() != nil:
		return errClosed
	case srv.subsystems[s.cfg.NQN] != nil:
		return errorf(syscall.EEXIST, "there is a subsystem %q until it is removed", s.cfg.NQN)
	}
	srv.logChanged(s.allows)
	srv.subsystems[s.cfg.NQN], s.listedAt = s, srv.generation
	return nil
}

// Subsystem returns the subsystem of that name, or nil if none is being served.
func (srv *Server) Subsystem(nqn fabrics.NQN) *Subsystem {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	return srv.lookup(nqn)
}

// lookup needs srv.mu.
func (srv *Server) lookup(nqn fabrics.NQN) *Subsystem {
	if s := srv.subsystems[nqn]; s != nil && s.ctx.Err() == nil {
		return s
	}
	return nil
}

var errRemoved = errorf(net.ErrClosed, "the subsystem has been removed")

// RemoveSubsystem takes a subsystem out of the discovery log, disconnects its
// hosts, flushes its namespaces and deletes its queues on the drives, which may
// then be closed. Other subsystems are not disturbed.
//
// If ctx ends first, the removal goes on, but the subsystem keeps its name until a
// later call has seen the outcome. If a flush fails, the subsystem is removed all
// the same. The error is [syscall.ENOENT] if there is no such subsystem.
func (srv *Server) RemoveSubsystem(ctx context.Context, nqn fabrics.NQN) error {
	srv.mu.Lock()
	s := srv.subsystems[nqn]
	switch {
	case srv.ctx.Err() != nil:
		srv.mu.Unlock()
		return errClosed
	case s == nil:
		srv.mu.Unlock()
		return errorf(syscall.ENOENT, "remove subsystem %q", nqn)
	case s.ctx.Err() == nil:
		s.cancel(errRemoved)
		s.listedAt = 0
		srv.logChanged(s.allows)
	}
	srv.mu.Unlock()

	select {
	case <-s.beginClose():
	case <-ctx.Done():
		return errorf(context.Cause(ctx), "remove subsystem %q", nqn)
	}
	srv.mu.Lock()
	defer srv.mu.Unlock()
	if srv.subsystems[nqn] == s {
		delete(srv.subsystems, nqn)
		s.log.Info("subsystem removed")
	}
	return s.closeErr
}

var errClosed = errorf(net.ErrClosed, "closed")

// Close stops listening, disconnects every host, flushes every namespace and
// deletes the queues of every drive, for which it waits. The drives and the
// device stay open. Close may be called more than once.
func (srv *Server) Close() error { return srv.close() }

func (srv *Server) shutDown() error {
	srv.cancel(errClosed)
	srv.listening.Lock()
	defer srv.listening.Unlock()
	srv.serving.Wait()

	srv.mu.Lock()
	var subsystems []*Subsystem
	for _, s := range srv.subsystems {
		s.beginClose() // side by side, so that a slow drive holds up no other
		subsystems = append(subsystems, s)
	}
	srv.mu.Unlock()
	var errs []error
	for _, s := range subsystems {
		errs = append(errs, s.close())
	}
	srv.stopWatching()

	srv.mu.Lock()
	defer srv.mu.Unlock()
	srv.closed = true
	srv.changed.Notify()
	return errors.Join(errs...)
}
