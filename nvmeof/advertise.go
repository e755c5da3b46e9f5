package nvmeof

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

// retryUpdate is the wait before a change that a publisher refused is tried again.
const retryUpdate = time.Second

// An Advertisement publishes one controller and discovers its peers. It is safe for concurrent use.
type Advertisement struct {
	cfg        AdvertiseConfig
	publishers []*publisherState
	peers      *watch.Map[ID, Event]
	life       context.Context // ends at Close
	cancel     context.CancelFunc
	wg         sync.WaitGroup
	close      func() error
	relink     wait.Mutex // held across SetLinks

	mu         sync.Mutex
	self       Controller
	links      []string // where the controller is published
	holds      holds
	browses    []*browse
	names      map[dnssd.Name]string // the instance name that the controller holds in each domain
	discovered map[ID]discoveredPeer
	distrusted []ID        // see Distrust
	changed    wait.Signal // signals a change to any field here
	closed     bool
	abandoned  bool // Abandon was called, so no goodbye is sent
	withdrawn  bool
}

// A publisherState is the state of the advertisement at one publisher. Each is updated on its own,
// so that a DNS server that is down does not delay multicast DNS.
type publisherState struct {
	pub dnssd.Publication

	sending wait.Mutex // held across an update

	// Guarded by Advertisement.mu.
	sent      dnssd.Service // what pub was last given
	published dnssd.Service // what pub last reported; no Instance until then
	lost      error         // why pub has not published the service yet, or no longer does
	err       error         // why pub refused the last update
}

// Advertise publishes c until the advertisement is closed; ctx bounds this call only.
// Listen before you advertise, because hosts connect at once.
//
// A CDC answers the base name, _nvme-disc, and _cdc (A.4.5). A DDC that does not register
// answers the base name (A.3.1 a). A DDC that registers first looks for a CDC, and then
// answers the base name only on the links that have none (A.3.1 c, A.3.4). A DDC that
// registers by [Pull] always answers _ddcpull (A.3.5).
//
// A CDC that the DDC finds at a DNS server does not affect any link, because the records of
// a dead CDC can stay there for ever. The DDC stays listed at such a server unless
// [AdvertiseConfig.YieldInDNS] is set.
//
// c needs an Instance and a Port. Its Pull and Unlisted are ignored, because cfg decides
// them. A zero Host means a label that is stable for this machine and instance. Advertise
// fails if [Controller.Service] or a publisher refuses c. The error for a bad value wraps
// [fabrics.ErrInvalid].
func Advertise(ctx context.Context, c Controller, cfg AdvertiseConfig) (*Advertisement, error) {
	c, err := cfg.complete(c)
	if err != nil {
		return nil, err
	}
	cfg.Links, cfg.Browsers = slices.Clone(cfg.Links), slices.Clone(cfg.Browsers)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	a := &Advertisement{
		cfg: cfg, self: c, links: cfg.Links, holds: newHolds(&cfg),
		peers:      watch.NewMap[ID](func(a, b Event) bool { return a.Controller.Equal(b.Controller) }),
		names:      make(map[dnssd.Name]string),
		discovered: make(map[ID]discoveredPeer),
	}
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	a.life, a.cancel, a.close = life, cancel, sync.OnceValue(a.shutdown)
	for _, p := range cfg.Publishers {
		o := new(publisherState)
		o.sent = a.wanted(o)
		if o.pub, err = p.Publish(ctx, o.sent); err != nil {
			return nil, errors.Join(refusal(err), a.Close())
		}
		a.publishers = append(a.publishers, o)
	}
	for _, o := range a.publishers {
		a.wg.Go(func() { a.followNames(life, o) })
		a.wg.Go(func() { a.maintain(life, o) })
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.holds.start(&cfg)
	a.startBrowses()
	a.wg.Go(func() { a.runTimers(life) })
	return a, nil
}

// wanted returns the service as o should have it now. The caller holds a.mu.
func (a *Advertisement) wanted(o *publisherState) dnssd.Service {
	s, _ := a.self.service() // complete has checked that this succeeds
	s.Links = a.links
	s.Unlisted, s.UnlistedOn = a.unlisted(o)
	return s
}

// report passes on a failure that does not end the advertisement.
func (a *Advertisement) report(err error) {
	a.cfg.Logger.Warn("advertisement", "err", err)
	a.peers.Report(err)
}

// maintain keeps o up to date.
func (a *Advertisement) maintain(ctx context.Context, o *publisherState) {
	for {
		changed := a.changed.Changed()
		var retry <-chan time.Time
		if err := a.send(ctx, o); ctx.Err() != nil || errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil && a.stillFails(ctx, o) {
			a.report(err)
			changed, retry = nil, time.After(retryUpdate)
		}
		select {
		case <-changed:
		case <-retry:
		case <-ctx.Done():
			return
		}
	}
}

// send gives o the wanted service, unless o already has it.
func (a *Advertisement) send(ctx context.Context, o *publisherState) error {
	if err := o.sending.Lock(ctx); err != nil {
		return err
	}
	defer o.sending.Unlock()
	a.mu.Lock()
	s := a.wanted(o)
	if a.withdrawn || s.Equal(o.sent) && s.Instance == o.sent.Instance {
		o.err = nil
		a.mu.Unlock()
		return nil
	}
	a.mu.Unlock()
	err := refusal(o.pub.Update(ctx, s))
	a.mu.Lock()
	defer a.mu.Unlock()
	if o.err = err; err == nil {
		o.sent = s
	}
	a.changed.Notify()
	return err
}

// followNames keeps track of the names that o holds.
func (a *Advertisement) followNames(ctx context.Context, o *publisherState) {
	for s, err := range o.pub.Watch(ctx) {
		a.mu.Lock()
		if a.withdrawn {
			a.mu.Unlock()
			return
		}
		if o.lost = err; err == nil {
			o.published = s
			a.names[s.Domain.Canonical()] = s.Instance
			a.reclassify()
		}
		a.changed.Notify()
		a.mu.Unlock()
		if err != nil {
			a.report(err)
		} else {
			a.cfg.Logger.Info("advertising", "instance", s.Instance, "domain", s.Domain, "host", s.Host)
		}
	}
}

// Update changes the controller in place; its Role must stay. If c is not valid
// the old one stays. If a publisher fails, Update returns the error and the
// advertisement goes on trying.
func (a *Advertisement) Update(ctx context.Context, c Controller) error {
	c, err := a.cfg.complete(c)
	if err != nil {
		return err
	}
	a.mu.Lock()
	switch {
	case a.closed:
		err = net.ErrClosed
	case c.Role != a.self.Role:
		err = fmt.Errorf("%w role %q of %q: it cannot change; advertise anew", fabrics.ErrInvalid, c.Role, c.Instance)
	default:
		a.self = c
		a.changed.Notify()
	}
	a.mu.Unlock()
	if err != nil {
		return err
	}
	return a.sendAll(ctx)
}

func (a *Advertisement) sendAll(ctx context.Context) (err error) {
	for _, o := range a.publishers {
		err = errors.Join(err, a.send(ctx, o))
	}
	return err
}

// Withdraw stops publishing the controller permanently, for example because it can no
// longer be reached. Watch still reports its peers until Close.
func (a *Advertisement) Withdraw() (err error) {
	a.update(func() { a.withdrawn = true })
	for _, o := range a.publishers {
		err = errors.Join(err, o.pub.Close())
	}
	return err
}

// update makes a change under a.mu.
func (a *Advertisement) update(change func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	change()
	a.changed.Notify()
}

// Close withdraws the controller and waits for the advertisement's goroutines.
// It leaves the publishers and browsers open, and may be called more than once.
func (a *Advertisement) Close() error { return a.close() }

// Abandon is like Close but sends no goodbye. Use it for a controller that restarts or has
// a successor. A successor with the same Instance takes over the name, and peers follow it
// to its address; at a DNS server it also needs the same unicast.Config.Owner. A
// publication that is not a [dnssd.Abandoner] is withdrawn as by Close.
func (a *Advertisement) Abandon() error {
	a.update(func() { a.abandoned = true })
	return a.close()
}

func (a *Advertisement) shutdown() (err error) {
	var abandoned bool
	a.update(func() { a.closed, abandoned = true, a.abandoned })
	a.cancel()
	a.wg.Wait()
	a.peers.Close()
	for _, o := range a.publishers {
		if p, ok := o.pub.(dnssd.Abandoner); ok && abandoned {
			err = errors.Join(err, p.Abandon())
		} else {
			err = errors.Join(err, o.pub.Close())
		}
	}
	return err
}
