package target

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A Subsystem is an NVM subsystem of a [Server], with its own hosts and
// namespaces. It is safe for concurrent use. Once it has been removed, its methods
// fail with [net.ErrClosed].
type Subsystem struct {
	srv     *Server
	cfg     SubsystemConfig // without the settings that change
	log     *slog.Logger
	hasANA  bool
	started time.Time

	ctx      context.Context // ends when it is removed, or the server closed
	cancel   context.CancelCauseFunc
	serving  sync.WaitGroup // its queues, which join under srv.mu while ctx lasts
	flushing sync.WaitGroup

	beginClose func() <-chan struct{} // the channel is closed once closeErr is set
	closeErr   error

	// changing is held while a namespace is added, or the subsystem starts or stops
	// being idle. All of those may wait for a drive.
	changing wait.Mutex

	// Guarded by srv.mu.
	listedAt    uint64 // the generation of the discovery log that added it; 0 if it is not there
	hosts       map[fabrics.NQN]bool
	groups      map[uint32]fabrics.ANAState // empty without ANA
	namespaces  map[uint32]*namespace
	backends    map[Drive]*backend
	controllers map[*controller]bool
	queues      map[*queue]bool // from their Connect until no drive has their commands
	users       int             // those of the queues that need the SRQ
	arrivals    uint64          // counts the users that there have been
	srq         *srq            // nil while the subsystem is idle
	offloaded   offload.Stats   // of its earlier SRQs
}

func (srv *Server) newSubsystem(cfg SubsystemConfig) (*Subsystem, error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	hosts, err := hostSet(cfg.Hosts)
	if err != nil {
		return nil, err
	}
	s := &Subsystem{
		srv:         srv,
		log:         srv.log.With("subsystem", cfg.NQN),
		hasANA:      len(cfg.ANA) > 0,
		started:     time.Now(),
		hosts:       hosts,
		groups:      maps.Clone(cfg.ANA),
		namespaces:  make(map[uint32]*namespace),
		backends:    make(map[Drive]*backend),
		controllers: make(map[*controller]bool),
		queues:      make(map[*queue]bool),
	}
	cfg.Hosts, cfg.Drives, cfg.ANA = nil, nil, nil
	s.cfg = cfg
	s.ctx, s.cancel = context.WithCancelCause(srv.ctx)
	s.beginClose = sync.OnceValue(func() <-chan struct{} {
		done := make(chan struct{})
		go func() {
			defer close(done)
			s.closeErr = s.shutDown()
		}()
		return done
	})
	return s, nil
}

// NQN returns the name of the subsystem.
func (s *Subsystem) NQN() fabrics.NQN { return s.cfg.NQN }

var errRevoked = errors.New("the host is no longer allowed")

// SetHosts replaces the list of allowed hosts. When it returns, the hosts that
// are not on it have been disconnected. The error is [syscall.EINVAL] if
// [SubsystemConfig.AnyHost] is set.
func (s *Subsystem) SetHosts(hosts []fabrics.NQN) error {
	if s.cfg.AnyHost {
		return errorf(syscall.EINVAL, "a subsystem with AnyHost has no list of hosts")
	}
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	set, err := hostSet(hosts)
	if err != nil {
		return err
	}
	s.srv.mu.Lock()
	old := s.hosts
	s.hosts = set
	if !maps.Equal(old, set) {
		s.srv.logChanged(func(host fabrics.NQN) bool { return old[host] != set[host] })
	}
	var revoked []*queue
	for c := range s.controllers {
		if !set[c.host.NQN] {
			c.admin.cancel(errRevoked)
			revoked = append(slices.AppendSeq(revoked, maps.Values(c.queues)), c.admin)
		}
	}
	s.srv.mu.Unlock()
	disconnect(revoked, errRevoked)
	return nil
}

func hostSet(hosts []fabrics.NQN) (map[fabrics.NQN]bool, error) {
	set := make(map[fabrics.NQN]bool, len(hosts))
	for _, h := range hosts {
		if _, err := fabrics.ParseNQN(string(h)); err != nil {
			return nil, errorf(err, "allowed host")
		}
		set[h] = true
	}
	return set, nil
}

// allows needs srv.mu.
func (s *Subsystem) allows(host fabrics.NQN) bool { return s.cfg.AnyHost || s.hosts[host] }

// freeQueues returns how many I/O queues are not promised to a controller other
// than c. Each is promised one at least. It needs srv.mu.
func (s *Subsystem) freeQueues(c *controller) int {
	free := s.srv.cfg.SRQ.MaxQPs
	for other := range s.controllers {
		if other != c && other.open {
			free -= max(1, other.granted, len(other.queues))
		}
	}
	return free
}

func (s *Subsystem) close() error {
	<-s.beginClose()
	return s.closeErr
}

func (s *Subsystem) shutDown() error {
	srv := s.srv
	s.cancel(errRemoved)
	srv.mu.Lock()
	for q := range s.queues {
		q.cancel(context.Cause(s.ctx))
	}
	srv.mu.Unlock()
	s.serving.Wait()
	_ = s.changing.Lock(context.Background()) // it cannot fail
	defer s.changing.Unlock()
	errs := []error{s.flushAll(context.Background())}
	s.flushing.Wait()

	srv.mu.Lock()
	for _, ns := range s.namespaces {
		errs = append(errs, ns.lastFlushErr())
	}
	backends := slices.Collect(maps.Values(s.backends))
	for _, b := range backends {
		b.retire(nil)
	}
	srv.mu.Unlock()
	for _, b := range backends {
		<-b.done
		errs = append(errs, b.fenceErr)
	}

	srv.mu.Lock()
	last := s.takeSRQ()
	if srv.ctx.Err() == nil { // or else watchers that come late still learn of them
		srv.failed = slices.DeleteFunc(srv.failed, func(ns *namespace) bool { return ns.sub == s })
		for _, b := range backends {
			delete(srv.backends, b.hw)
		}
	}
	srv.mu.Unlock()
	return errors.Join(append(errs, last.release())...)
}
