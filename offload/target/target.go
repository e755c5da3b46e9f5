package target

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A Target serves one NVM subsystem, and a discovery subsystem that lists it.
// It is safe for concurrent use.
type Target struct {
	cfg     Config // with the SRQ's defaults too
	dev     *offload.Device
	srq     *offload.SRQ
	log     *slog.Logger
	guard   *inband.Guard
	started time.Time

	ctx     context.Context // of listeners and queues
	cancel  context.CancelCauseFunc
	serving sync.WaitGroup // their goroutines
	close   func() error

	adminCommands, softwareCommands, refused atomic.Uint64

	// adding is held while a listener or a namespace is added, which may be
	// slow, and keeps Close from missing it.
	adding sync.Mutex

	mu            sync.Mutex // guards the rest, and the state of controllers and namespaces
	hosts         map[fabrics.NQN]bool
	entries       []fabrics.Entry // one for each listener
	lastPort      uint16
	generation    uint64 // of the discovery log
	io, discovery subsystem
	queues        int
	unfinished    []*queue // accepted but not yet connected and authenticated, oldest first
	listenErrs    []error  // at most one for each listener
	namespaces    map[uint32]*namespace
	backends      map[Drive]*backend
	changed       wait.Signal // wakes the watchers
	closed        bool
}

// New returns a target on dev, which no host can reach until [Target.Listen]. The
// caller keeps dev and the drives, and closes them after the target. The error is
// [syscall.EINVAL] for a bad setting, or [fabrics.ErrInvalid] for a bad NQN.
func New(dev *offload.Device, cfg Config) (*Target, error) {
	namespaces, err := cfg.survey(dev.Caps())
	if err != nil {
		return nil, err
	}
	if cfg, err = cfg.resolve(dev); err != nil {
		return nil, err
	}
	hosts, err := hostSet(cfg.Hosts)
	if err != nil {
		return nil, err
	}
	srq, err := dev.CreateSRQ(cfg.SRQ)
	if err != nil {
		return nil, err
	}
	cfg.SRQ = srq.Config()
	t := &Target{
		cfg:        cfg,
		dev:        dev,
		srq:        srq,
		log:        cfg.Logger,
		started:    time.Now(),
		hosts:      hosts,
		io:         newSubsystem(cfg.MinControllerID, cfg.MaxControllerID),
		discovery:  newSubsystem(1, nvme.MaxControllerID),
		namespaces: make(map[uint32]*namespace),
		backends:   make(map[Drive]*backend),
		guard:      inband.NewGuard(),
	}
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	t.close = sync.OnceValue(t.shutDown)
	for _, ns := range namespaces {
		if err := t.AddNamespace(ns); err != nil {
			return nil, errors.Join(err, t.Close())
		}
	}
	return t, nil
}

// NQN returns the name of the subsystem.
func (t *Target) NQN() fabrics.NQN { return t.cfg.NQN }

var errRevoked = errors.New("the host is no longer allowed")

// SetHosts replaces the list of allowed hosts. When it returns, the hosts that
// are not on it have been disconnected. The error is [syscall.EINVAL] if
// [Config.AnyHost] is set.
func (t *Target) SetHosts(hosts []fabrics.NQN) error {
	if t.cfg.AnyHost {
		return errorf(syscall.EINVAL, "a target with AnyHost has no list of hosts")
	}
	if t.ctx.Err() != nil {
		return errClosed
	}
	set, err := hostSet(hosts)
	if err != nil {
		return err
	}
	t.mu.Lock()
	old := t.hosts
	t.hosts = set
	if !maps.Equal(old, set) {
		t.generation++
	}
	for _, c := range t.discovery.controllers {
		if old[c.host.NQN] != set[c.host.NQN] {
			c.raise()
		}
	}
	var revoked []*queue
	for _, c := range t.io.controllers {
		if !set[c.host.NQN] {
			c.admin.cancel(errRevoked)
			revoked = append(slices.AppendSeq(revoked, maps.Values(c.queues)), c.admin)
		}
	}
	t.mu.Unlock()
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

// allowed needs t.mu.
func (t *Target) allowed(host fabrics.NQN) bool { return t.cfg.AnyHost || t.hosts[host] }

// Stats describes a target's load.
type Stats struct {
	// Controllers, Queues and Namespaces are those in service now. The first
	// two include discovery controllers and admin queues.
	Controllers, Queues, Namespaces int

	AdminCommands    uint64 // those of admin queues, and all before an I/O queue is open
	SoftwareCommands uint64 // I/O commands that were not offloaded
	Refused          uint64 // queues rejected, or closed for want of a good Connect or of proof

	Offload offload.Stats // the provider's counters
}

// Stats returns the target's counters.
func (t *Target) Stats() Stats {
	s := Stats{
		AdminCommands:    t.adminCommands.Load(),
		SoftwareCommands: t.softwareCommands.Load(),
		Refused:          t.refused.Load(),
		Offload:          t.srq.Stats(),
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	s.Controllers = len(t.io.controllers) + len(t.discovery.controllers)
	s.Queues, s.Namespaces = t.queues, len(t.active())
	return s
}

var errClosed = errorf(net.ErrClosed, "closed")

// Close stops listening, disconnects every host, flushes every namespace and
// deletes the queues of every drive, for which it waits. The drives and the
// device stay open. Close may be called more than once.
func (t *Target) Close() error { return t.close() }

func (t *Target) shutDown() error {
	t.cancel(errClosed)
	t.adding.Lock()
	defer t.adding.Unlock()
	t.serving.Wait()
	errs := []error{t.flushAll(context.Background()), t.finishRemovals()}

	t.mu.Lock()
	backends := slices.Collect(maps.Values(t.backends))
	for _, b := range backends {
		b.retire(nil)
	}
	t.mu.Unlock()
	for _, b := range backends {
		<-b.done
		errs = append(errs, b.fenceErr)
	}
	errs = append(errs, t.srq.Close())

	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	t.changed.Notify()
	return errors.Join(errs...)
}
