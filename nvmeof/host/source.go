package host

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A sourceID is one way of knowing a discovery controller.
type sourceID struct {
	origin  Origin
	browser int       // if advertised
	advert  nvmeof.ID // if advertised
	at      endpoint  // otherwise
}

// A lead is what is known of a controller before connecting.
type lead struct {
	instance, link string
	domain         dnssd.Name
	withdrawn      bool
	transport      fabrics.Transport
	nqn            fabrics.NQN
	addrs          []netip.AddrPort
	reconfirm      func() // nil unless advertised
}

func (l lead) String() string {
	if l.instance == "" {
		return fmt.Sprintf("at %v", l.addrs)
	}
	return fmt.Sprintf("%q", l.instance)
}

func (l lead) leadsTo(at endpoint) bool {
	return slices.ContainsFunc(l.addrs, func(a netip.AddrPort) bool { return endpointOf(l.transport, a) == at })
}

// A controller is an open way to read one discovery log.
type controller interface {
	// read returns the log, and fills in who gave it.
	read(context.Context, *peer) ([]fabrics.Entry, error)

	// wait returns nil when the log is worth reading again.
	wait(context.Context) error

	close()
}

// A peer describes the other end of a connection.
type peer struct {
	addr                   netip.AddrPort
	nqn                    fabrics.NQN
	role                   fabrics.Role
	persistent, registered bool
}

// A session is one spell of contact with a controller. One source drives it,
// and others that lead to the same address share it. Its log outlives it.
type session struct {
	at    endpoint
	began time.Time
	done  chan struct{}

	// Guarded by View.mu.
	peer  peer
	log   []fabrics.Entry
	ended bool
}

// A source follows one controller.
type source struct {
	view    *View
	id      sourceID
	order   int
	cancel  context.CancelFunc
	changed signal // the lead has news that is worth trying at once

	// Guarded by View.mu.
	lead    lead
	session *session           // the last one that gave a log
	leave   context.CancelFunc // ends the present attempt
}

// update takes a new lead. The view is locked.
func (s *source) update(l lead) {
	old := s.lead
	s.lead = l
	moved := l.transport != old.transport || !slices.Equal(l.addrs, old.addrs)
	if !moved && (l.withdrawn || !old.withdrawn) {
		return
	}
	s.changed.raise()
	if moved && s.leave != nil && (s.session == nil || s.session.ended || !l.leadsTo(s.session.at)) {
		s.leave()
	}
}

// describe returns the public form. The view is locked.
func (s *source) describe() Source {
	l := s.lead
	d := Source{Origin: s.id.origin, Instance: l.instance, Link: l.link, Domain: l.domain, Withdrawn: l.withdrawn, Transport: l.transport}
	if s.session != nil {
		p := s.session.peer
		d.Reachable = !s.session.ended
		d.Addr, d.NQN, d.Role, d.Persistent, d.Registered = p.addr, p.nqn, p.role, p.persistent, p.registered
	}
	return d
}

// entries returns the last log, with link-local addresses put on the link that
// it came from. Where that is unknown they are left out. The view is locked.
func (s *source) entries() []fabrics.Entry {
	if s.session == nil {
		return nil
	}
	zone := s.session.at.addr.Addr().Zone()
	if zone == "" {
		zone = s.lead.link
	}
	entries := make([]fabrics.Entry, 0, len(s.session.log))
	for _, e := range s.session.log {
		if ip := e.Addr.Addr(); ip.Is6() && ip.IsLinkLocalUnicast() {
			if zone == "" {
				continue
			}
			e.Addr = netip.AddrPortFrom(ip.WithZone(zone), e.Addr.Port())
		}
		entries = append(entries, e)
	}
	return entries
}

// run keeps in contact with the controller until ctx is done.
func (s *source) run(ctx context.Context) {
	v := s.view
	failures, reported := 0, false
	defer v.paths.clear(subject{source: s.id})
	for ctx.Err() == nil {
		attempt, leave := context.WithCancel(ctx)
		v.mu.Lock()
		l, before := s.lead, s.session
		s.leave = leave
		v.mu.Unlock()

		start := time.Now()
		err := s.contact(attempt, l)
		failed := err != nil && attempt.Err() == nil
		leave()

		v.mu.Lock()
		reached, withdrawn := s.session != before, s.lead.withdrawn
		if failed {
			v.stats.Failures++
		}
		v.mu.Unlock()
		if reached {
			reported = false
			// A controller that drops us at once earns no fresh start.
			if time.Since(start) > maxRetry {
				failures = 0
			}
		}
		if failed && !reported {
			reported = true
			v.raise(subject{source: s.id}, fmt.Errorf("host: discovery controller %v: %w", l, err))
		}
		if failed && !reached && !withdrawn && l.reconfirm != nil {
			l.reconfirm() // RFC 6762 §10.4
		}
		if failures++; s.changed.wait(ctx, backoff(failures)) {
			failures = 0
		}
	}
}

// contact lasts for one session, its own or a shared one.
func (s *source) contact(ctx context.Context, l lead) error {
	session, _ := s.join(l, nil)
	if session == nil {
		c, err := s.view.dial(ctx, l)
		if err != nil {
			return err
		}
		var p peer
		log, err := c.read(ctx, &p)
		if err != nil {
			c.close()
			return err
		}
		var own bool
		if session, own = s.join(l, newSession(l.transport, p, log)); own {
			defer c.close()
			return s.view.drive(ctx, session, c)
		}
		c.close() // Another source got there first.
	}
	select {
	case <-session.done:
	case <-ctx.Done():
	}
	return nil
}

func newSession(t fabrics.Transport, p peer, log []fabrics.Entry) *session {
	return &session{at: endpointOf(t, p.addr), began: time.Now(), done: make(chan struct{}), peer: p, log: log}
}

// join attaches s to a running session at one of its addresses, or else to
// fresh, if there is one, which s must then drive.
func (s *source) join(l lead, fresh *session) (_ *session, own bool) {
	v := s.view
	v.mu.Lock()
	defer v.mu.Unlock()
	found := fresh
	for _, addr := range l.addrs {
		if running := v.sessions[endpointOf(l.transport, addr)]; running != nil {
			found = running
			break
		}
	}
	if found == nil {
		return nil, false
	}
	v.sessions[found.at], s.session = found, found
	v.paths.clear(subject{source: s.id})
	v.wake.raise()
	return found, found == fresh
}

// drive keeps a session's log current, and ends the session.
func (v *View) drive(ctx context.Context, s *session, c controller) error {
	defer func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		s.ended = true
		delete(v.sessions, s.at)
		close(s.done)
		v.wake.raise()
	}()
	p, log := s.peer, s.log
	v.cfg.Logger.Info("discovery controller reached", "addr", p.addr, "nqn", p.nqn, "persistent", p.persistent, "registered", p.registered)
	for {
		v.mu.Lock()
		s.peer, s.log = p, log
		v.stats.LogReads++
		v.mu.Unlock()
		v.wake.raise()

		sleep(ctx, minReread) // A storm of events costs ten reads a second.
		err := c.wait(ctx)
		if err == nil {
			log, err = c.read(ctx, &p)
		}
		if err != nil {
			return err
		}
	}
}

func (v *View) dial(ctx context.Context, l lead) (controller, error) {
	if l.transport.IsRDMA() {
		return v.dialKernel(ctx, l)
	}
	return v.dialTCP(ctx, l)
}
