package host

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// minReread is the least time between two reads of one log, whatever the events.
const minReread = 100 * time.Millisecond

var errNotAllowed = fmt.Errorf("%w: Config.AllowDial refuses its addresses", nvmetcp.ErrDenied)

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
	lacks                  nvmetcp.Steps
	proof                  fabrics.Proof
}

// A session is one period of contact with a controller. One source runs it, and the other
// sources that lead to the same address share it. Its log is kept after it ends.
type session struct {
	at    route
	began time.Time
	end   context.CancelFunc // makes the sources start afresh
	done  chan struct{}

	// Guarded by View.mu.
	peer    peer
	log     []fabrics.Entry
	weight  int  // of the last log, against Config.MaxPaths
	dropped bool // there was no room for that log, so it was dropped
	ended   bool
}

// contact runs for one session, either the source's own or a shared one, and reports
// whether it got a session. The function end cancels ctx.
func (s *source) contact(ctx context.Context, end context.CancelFunc, params connParams) (reached bool, err error) {
	ctx = context.WithValue(ctx, bindingKey{}, params.root.binding())
	if params, err = s.view.lookUp(ctx, params); err != nil {
		return false, err
	}
	if params, err = s.allowedAddrs(params); err != nil {
		return false, err
	}
	shared := s.join(params, nil)
	if shared == nil {
		c, err := s.dial(ctx, params)
		if err != nil {
			return false, err
		}
		own := &session{end: end, done: make(chan struct{})}
		if err := s.read(ctx, c, own); err != nil {
			c.close()
			return false, err
		}
		own.at, own.began = s.view.route(params, own.peer.addr), time.Now()
		if shared = s.join(params, own); shared == own {
			defer c.close()
			return true, s.drive(ctx, c, own)
		}
		c.close() // Another source got there first.
	}
	select {
	case <-shared.done:
	case <-ctx.Done():
	}
	return true, nil
}

// allowedAddrs returns params with the addresses that [Config.AllowDial] allows.
func (s *source) allowedAddrs(params connParams) (connParams, error) {
	allow, all := s.view.cfg.AllowDial, params.addrs
	if allow == nil {
		return params, nil
	}
	params.addrs = slices.DeleteFunc(slices.Clone(all), func(a netip.AddrPort) bool {
		d := params.describe(s.id.origin)
		d.Addr = a
		return !allow(d)
	})
	if len(params.addrs) == 0 {
		return params, fmt.Errorf("%w: %v", errNotAllowed, all)
	}
	return params, nil
}

func (s *source) dial(ctx context.Context, params connParams) (controller, error) {
	if params.transport.IsRDMA() {
		return s.dialKernel(ctx, params)
	}
	return s.dialTCP(ctx, params)
}

// join attaches s to a running session at one of its addresses. If there is none, it
// attaches s to fresh, unless that is nil, and s must then run that session.
func (s *source) join(params connParams, fresh *session) *session {
	v := s.view
	v.mu.Lock()
	defer v.mu.Unlock()
	found := fresh
	for _, addr := range params.addrs {
		if running := v.sessions[v.route(params, addr)]; running != nil {
			found = running
			break
		}
	}
	if found != nil {
		v.sessions[found.at], s.session, s.err = found, found, nil
		v.paths.clear(subject{topic: outage, source: s})
		v.wake.Notify()
	}
	return found
}

// read brings the log of a session up to date.
func (s *source) read(ctx context.Context, c controller, into *session) error {
	v := s.view
	ctx, stop := v.readBudget.start(ctx, s)
	defer stop()
	var p peer
	log, err := c.read(ctx, &p)
	if err != nil {
		return err
	}
	// The controller's entries for itself are not paths. The copy drops the memory of
	// those, and of the records that were skipped.
	log = slices.Clone(slices.DeleteFunc(log, func(e fabrics.Entry) bool { return e.Kind == fabrics.CurrentDiscovery }))
	if p.lacks != s.lacks {
		s.lacks = p.lacks
		v.cfg.Logger.Info("discovery controller lacks steps", "addr", p.addr, "without", p.lacks)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	into.peer, into.log, into.weight, into.dropped = p, log, weigh(log), false
	v.stats.LogReads++
	return nil
}

// drive keeps the log of a session current, and ends the session.
func (s *source) drive(ctx context.Context, c controller, own *session) error {
	v := s.view
	defer func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		own.ended = true
		delete(v.sessions, own.at)
		close(own.done)
		v.wake.Notify()
	}()
	p := own.peer // Nobody else writes it.
	v.cfg.Logger.Info("discovery controller reached", "addr", p.addr, "nqn", p.nqn, "persistent", p.persistent, "registered", p.registered)
	for {
		if err := wait.Sleep(ctx, minReread); err != nil {
			return err
		}
		if err := c.wait(ctx); err != nil {
			return err
		}
		if err := s.read(ctx, c, own); err != nil {
			return err
		}
		v.wake.Notify()
	}
}
