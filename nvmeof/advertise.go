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

// An Advertisement keeps one controller known and follows its peers. It is safe
// for concurrent use.
type Advertisement struct {
	cfg     AdvertiseConfig
	outlets []*outlet
	peers   *watch.Map[ID, Event]
	cancel  context.CancelFunc
	wg      sync.WaitGroup
	close   func() error

	mu      sync.Mutex
	self    Controller
	looking bool                  // a DDC has not yet made sure that there is no CDC
	names   map[dnssd.Name]string // the instance name that was won in each domain
	heard   map[ID]sighting
	changed wait.Signal // of a change to anything here
	closed  bool
}

// An outlet is the advertisement at one publisher. Each is brought up to date on
// its own, so that a DNS server that is down does not hold up multicast DNS.
type outlet struct {
	pub dnssd.Publication

	sending sync.Mutex // held across an update

	// Guarded by Advertisement.mu.
	sent dnssd.Service // what pub was last given
	won  dnssd.Service // what pub last reported; no Instance until then
	err  error         // why pub has not got that far, or refused an update
}

// Advertise makes c known until the advertisement is closed; ctx bounds this
// call only. Listen before you advertise, since hosts connect at once.
//
// A CDC answers the base name, _nvme-disc, and _cdc (A.4.5). A DDC that does not
// register answers the base name (A.3.1 a). One that registers first looks for a
// CDC, and answers the base name only on the links that have none, for as long
// as that lasts (A.3.1 c, A.3.4). It never yields to a CDC that it knows from a
// DNS server, where a dead one can stay for ever. A DDC that registers by [Pull]
// answers _ddcpull throughout (A.3.5).
//
// c needs an Instance and a Port. Its Pull and Unlisted are ignored, as they
// follow from cfg. A zero Host means a label that is stable for this machine and
// instance. What [Controller.Service] or a publisher refuses fails here, and the
// error for a bad value wraps [fabrics.ErrInvalid].
func Advertise(ctx context.Context, c Controller, cfg AdvertiseConfig) (*Advertisement, error) {
	c, err := cfg.complete(c)
	if err != nil {
		return nil, err
	}
	cfg.Links, cfg.Browsers = slices.Clone(cfg.Links), slices.Clone(cfg.Browsers)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	a := &Advertisement{
		cfg: cfg, self: c, looking: cfg.yields(),
		peers: watch.NewMap[ID](func(a, b Event) bool { return a.Controller.Equal(b.Controller) }),
		names: make(map[dnssd.Name]string),
		heard: make(map[ID]sighting),
	}
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	a.cancel, a.close = cancel, sync.OnceValue(a.shutdown)
	for _, p := range cfg.Publishers {
		s := a.wanted()
		pub, err := p.Publish(ctx, s)
		if err != nil {
			return nil, errors.Join(refusal(err), a.Close())
		}
		a.outlets = append(a.outlets, &outlet{pub: pub, sent: s})
	}
	for _, o := range a.outlets {
		a.wg.Go(func() { a.followNames(life, o) })
		a.wg.Go(func() { a.maintain(life, o) })
	}
	if sel := cfg.peers(c.Role); sel != 0 {
		for i := range cfg.Browsers {
			a.wg.Go(func() { a.followPeers(life, i, sel) })
		}
		a.wg.Go(func() { a.keepTime(life) })
	}
	return a, nil
}

// wanted returns the service as it should be now. The caller holds a.mu.
func (a *Advertisement) wanted() dnssd.Service {
	s, _ := a.self.service() // complete has tried it
	s.Links, s.Unlisted, s.UnlistedOn = a.cfg.Links, a.looking, a.yielded()
	return s
}

// report passes on a failure that does not end the advertisement.
func (a *Advertisement) report(err error) {
	a.cfg.Logger.Warn("advertisement", "err", err)
	a.peers.Report(err)
}

// maintain keeps o up to date.
func (a *Advertisement) maintain(ctx context.Context, o *outlet) {
	for {
		changed := a.changed.Changed()
		var retry <-chan time.Time
		if err := a.send(ctx, o); ctx.Err() != nil || errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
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

// send gives o the wanted service, unless it has it.
func (a *Advertisement) send(ctx context.Context, o *outlet) error {
	o.sending.Lock()
	defer o.sending.Unlock()
	a.mu.Lock()
	s, sent := a.wanted(), o.sent
	a.mu.Unlock()
	if s.Equal(sent) && s.Instance == sent.Instance {
		return nil
	}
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
func (a *Advertisement) followNames(ctx context.Context, o *outlet) {
	for s, err := range o.pub.Watch(ctx) {
		a.mu.Lock()
		if err == nil {
			o.won, o.err = s, nil
			a.names[s.Domain.Canonical()] = s.Instance
			a.review()
		} else if o.won.Instance == "" {
			o.err = err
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

// Wait waits until the controller can be found through every publisher and a DDC
// has had its first look for a CDC. It returns the controller with the Instance,
// Domain and Host that it holds now at the first publisher; a conflict may have
// changed them. If ctx ends first, the error also wraps the last failure of a
// publisher that is still being tried.
func (a *Advertisement) Wait(ctx context.Context) (Controller, error) {
	for {
		a.mu.Lock()
		c, ready, err := a.published()
		changed := a.changed.Changed()
		a.mu.Unlock()
		if ready {
			return c, nil
		} else if errors.Is(err, net.ErrClosed) {
			return Controller{}, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return Controller{}, errors.Join(ctx.Err(), err)
		}
	}
}

func (a *Advertisement) published() (c Controller, ready bool, err error) {
	if a.closed {
		return Controller{}, false, net.ErrClosed
	}
	c, ready = a.self.Clone(), !a.looking
	for _, o := range slices.Backward(a.outlets) {
		ready, err = ready && o.won.Instance != "" && !o.sent.Unlisted, cmp.Or(o.err, err)
		c.Instance, c.Domain, c.Host = o.won.Instance, o.won.Domain, o.won.Host
	}
	return c, ready, err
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
	for _, o := range a.outlets {
		err = errors.Join(err, a.send(ctx, o))
	}
	return err
}

// Close withdraws the controller and waits for the advertisement's goroutines.
// It leaves the publishers and browsers open, and may be called more than once.
func (a *Advertisement) Close() error { return a.close() }

func (a *Advertisement) shutdown() (err error) {
	a.mu.Lock()
	a.closed = true
	a.changed.Notify()
	a.mu.Unlock()
	a.cancel()
	a.wg.Wait()
	a.peers.Close()
	for _, o := range a.outlets {
		err = errors.Join(err, o.pub.Close())
	}
	return err
}
