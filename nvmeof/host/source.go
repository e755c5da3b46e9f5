package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var errLeftOut = fmt.Errorf("%w: its log is left out", nvmetcp.ErrNoResources)

// A sourceID identifies a discovery controller and the way in which the host learned of it.
type sourceID struct {
	origin  Origin
	browser int       // if advertised
	advert  nvmeof.ID // if advertised
	at      route     // otherwise
	name    string    // if static
	binding binding   // if static
}

// connParams are a controller's connection parameters: what is known of it before connecting.
type connParams struct {
	instance, link string
	domain         dnssd.Name
	withdrawn      bool
	transport      fabrics.Transport
	nqn            fabrics.NQN
	addrs          []netip.AddrPort
	name           string  // the host name from which each attempt takes addrs, if any
	root           Address // see [Source.Root]
	reconfirm      func()  // nil unless advertised
}

func (params connParams) String() string {
	if params.name != "" {
		return "at " + params.name
	}
	if params.instance == "" {
		return fmt.Sprintf("at %v", params.addrs)
	}
	return fmt.Sprintf("%q", params.instance)
}

func (params connParams) describe(origin Origin) Source {
	d := Source{Origin: origin, Instance: params.instance, Link: params.link, Domain: params.domain, Withdrawn: params.withdrawn, Transport: params.transport, Root: params.root}
	if len(params.addrs) > 0 {
		d.Addr = params.addrs[0]
	}
	return d
}

func (params connParams) leadsTo(at endpoint) bool {
	return slices.ContainsFunc(params.addrs, func(a netip.AddrPort) bool { return endpointOf(params.transport, a) == at })
}

// A source follows one controller.
type source struct {
	view    *View
	id      sourceID
	order   int
	cancel  context.CancelFunc
	changed wait.Signal  // the connection parameters have changed in a way that is worth trying at once
	rank    atomic.Int64 // its place in the last merge, from 0
	memory  nvmetcp.Memory
	lacks   nvmetcp.Steps // as last logged; only run uses it

	// Guarded by View.mu.
	connParams connParams
	session    *session           // the last one that gave a log
	leftOut    bool               // the view is without that log, for lack of room
	err        error              // the last failure since it had a session
	leave      context.CancelFunc // ends the present attempt
}

// update takes new connection parameters. The view is locked.
func (s *source) update(params connParams) {
	old := s.connParams
	s.connParams = params
	moved := params.transport != old.transport || !slices.Equal(params.addrs, old.addrs)
	if !moved && (params.withdrawn || !old.withdrawn) {
		return
	}
	s.changed.Notify()
	if moved && s.leave != nil && (s.session == nil || s.session.ended || !params.leadsTo(s.session.at.endpoint)) {
		s.leave()
	}
}

// describe returns the public form. The view is locked.
func (s *source) describe() Source {
	d := s.connParams.describe(s.id.origin)
	d.Err = s.err
	if s.leftOut {
		d.Err = errLeftOut
	}
	if s.session != nil {
		p := s.session.peer
		d.Reachable = !s.session.ended && !s.leftOut
		d.Addr, d.NQN, d.Role, d.Persistent, d.Registered = p.addr, p.nqn, p.role, p.persistent, p.registered
		d.Lacks, d.Proof = p.lacks, p.proof
	}
	return d
}

// entries yields the last log, with link-local addresses put on the link that
// it came from. Where that is unknown they are left out. The view is locked.
func (s *source) entries() iter.Seq[fabrics.Entry] {
	return func(yield func(fabrics.Entry) bool) {
		if s.session == nil || s.leftOut {
			return
		}
		zone := cmp.Or(s.session.peer.addr.Addr().Zone(), s.connParams.link)
		for _, e := range s.session.log {
			if ip := e.Addr.Addr(); ip.Is6() && ip.IsLinkLocalUnicast() {
				if zone == "" {
					continue
				}
				e.Addr = netip.AddrPortFrom(ip.WithZone(zone), e.Addr.Port())
			}
			if !yield(e) {
				return
			}
		}
	}
}

// run keeps in contact with the controller until ctx is done.
func (s *source) run(ctx context.Context) {
	v := s.view
	failures, reported := 0, false
	defer v.paths.clear(subject{topic: outage, source: s})
	for ctx.Err() == nil {
		attempt, leave := context.WithCancel(ctx)
		v.mu.Lock()
		params, changed := s.connParams, s.changed.Changed()
		s.leave = leave
		v.mu.Unlock()

		start := time.Now()
		reached, err := s.contact(attempt, leave, params)
		failed := err != nil && attempt.Err() == nil
		leave()

		v.mu.Lock()
		withdrawn := s.connParams.withdrawn
		if failed {
			v.stats.Failures++
			s.err = err
		}
		v.mu.Unlock()
		if reached {
			reported = false
			// The back-off is reset only after a connection that lasted, so a controller
			// that drops us at once is not redialed quickly.
			if time.Since(start) > maxRetry {
				failures = 0
			}
		}
		if failed && !reported {
			reported = true
			v.raise(subject{topic: outage, source: s}, fmt.Errorf("host: discovery controller %v: %w", params, err))
		}
		if failed && !reached && !withdrawn && params.reconfirm != nil && !errors.Is(err, errNotAllowed) && !dial.Rejected(err) {
			params.reconfirm() // RFC 6762 §10.4
		}
		if failures = dial.Count(failures, err); await(ctx, changed, backoff(failures)) {
			failures = 0
		}
	}
}
