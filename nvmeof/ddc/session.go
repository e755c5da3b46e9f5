package ddc

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const maxRetry = 5 * time.Second

// errMoved ends a try that was made for an advertisement which has since changed.
var errMoved = errors.New("the CDC has moved")

// A session keeps us registered with one CDC on one link. It outlasts the
// advertisement for as long as the connection does, so that trouble with multicast
// does not make the CDC take us for silent.
type session struct {
	id nvmeof.ID

	// Guarded by DDC.mu.
	ad      nvmeof.Event // the last word on the CDC
	version int          // counts those
	account *account     // nil until the CDC has said who it is
	local   netip.Addr   // without a link in ad, our address that last reached the CDC
	reached bool         // the last try succeeded
	err     error        // or why it failed
}

// see takes the news of a CDC.
func (d *DDC) see(ev nvmeof.Event) {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.sessions[ev.ID()]
	switch {
	case s != nil:
	case ev.Kind == dnssd.Removed:
		return
	case len(d.sessions) >= MaxCDCs:
		d.report(fmt.Errorf("%w: not registering with %q, as MaxCDCs is %d", nvmetcp.ErrNoResources, ev.Controller.Instance, MaxCDCs))
		return
	default:
		s = &session{id: ev.ID()}
		d.sessions[s.id] = s
		d.wg.Go(func() { d.run(s) })
	}
	s.ad, s.version = ev, s.version+1
	d.notify()
}

// setStatus tells the watchers how s is doing.
func (d *DDC) setStatus(s *session, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case s.reached == (err == nil) && fmt.Sprint(s.err) == fmt.Sprint(err):
		return
	case err == nil:
		d.cfg.Logger.Info("registered", "cdc", s.ad.Controller.Instance, "link", s.ad.Link)
	default:
		d.cfg.Logger.Warn("not registered", "cdc", s.ad.Controller.Instance, "link", s.ad.Link, "err", err)
	}
	s.reached, s.err = err == nil, err
	d.notify()
}

// run registers, and again whenever that is lost, until the CDC has gone.
func (d *DDC) run(s *session) {
	keep := d.keepPushed
	if d.cfg.Advertise.Registration == nvmeof.Pull {
		keep = d.keepPulled
	}
	for failures := 1; d.ctx.Err() == nil; failures++ {
		d.mu.Lock()
		ad, version := s.ad, s.version
		if ad.Kind == dnssd.Removed {
			delete(d.sessions, s.id)
			d.events.Delete(subject{cdc: s.id})
			d.review()
			d.mu.Unlock()
			return
		}
		d.mu.Unlock()

		start := time.Now()
		err := fmt.Errorf("cannot register over %v: %w", ad.Controller.Transport, errors.ErrUnsupported)
		if ad.Controller.Transport == fabrics.TCP {
			err = keep(s, ad)
		}
		if d.ctx.Err() != nil {
			return
		}
		d.setStatus(s, err)
		if time.Since(start) > maxRetry {
			failures = 1
		}
		if d.await(nil, dial.Backoff(failures, maxRetry), func() bool { return s.version != version }) {
			failures = 0
		}
	}
}

// await waits until cond, which it calls with d.mu held, is true, and reports
// whether it is. It gives up when stop is closed, the DDC is closed, or a timeout
// that is not zero has passed.
func (d *DDC) await(stop <-chan struct{}, timeout time.Duration, cond func() bool) bool {
	var expired <-chan time.Time
	if timeout > 0 {
		expired = time.After(timeout)
	}
	for {
		d.mu.Lock()
		ok, changed := cond(), d.changed
		d.mu.Unlock()
		if ok {
			return true
		}
		select {
		case <-changed:
			continue
		case <-stop:
		case <-expired:
		case <-d.ctx.Done():
		}
		return false
	}
}

// movedFrom reports whether the CDC is advertised, but no longer as it was in ad.
// The caller holds d.mu.
func (s *session) movedFrom(ad nvmeof.Event) bool {
	now, then := s.ad.Controller, ad.Controller
	lost := slices.ContainsFunc(then.Addrs, func(a netip.Addr) bool { return !slices.Contains(now.Addrs, a) })
	return s.ad.Kind != dnssd.Removed && (lost || now.Port != then.Port || now.NQN != then.NQN)
}

// unreachable has the browsers make sure of a CDC that did not answer, so that the
// DDC does not go on yielding to a dead one until its records expire.
func (d *DDC) unreachable(ad nvmeof.Event, err error) {
	if isRefusal(err) || ad.Link == "" || d.ctx.Err() != nil {
		return
	}
	for _, b := range d.cfg.Advertise.Browsers {
		nvmeof.Reconfirm(b, ad)
	}
}
