package ddc

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// redial is the pause between the tries to reach a CDC.
var redial = wait.Backoff{First: 200 * time.Millisecond, Limit: 5 * time.Second}

// errAgain ends an attempt that has not failed, so that a new one starts.
var errAgain = errors.New("trying again")

// A session carries out the commands for one CDC on one link. It lasts as long as its
// connection does, even if the CDC's advertisement goes. Otherwise, trouble with multicast
// would make the CDC mark our entries as disconnected.
type session struct {
	news wait.Signal // ends the pause between tries

	// Guarded by DDC.mu.
	record *reconcile.Record
	ad     nvmeof.Event            // the latest advertisement of the CDC
	end    context.CancelCauseFunc // ends the current try
	client *nvmetcp.Client         // nil while there is no connection
	nqn    fabrics.NQN             // the CDC's, once it has given a unique one
	local  netip.Addr              // from where it was last dialed
	remote netip.AddrPort          // where it answered in this try

	exact      bool // the CDC shows our own record, and accepts the removal of an entry that it lacks
	unreadable bool // its discovery log is refused or too long, and would be so again
	trust      trust
	refusal    error // why its last try to pull failed to authenticate, until it pulls
}

// cdcChanged applies a change to the advertisement of a CDC.
func (d *DDC) cdcChanged(ev nvmeof.Event) error {
	d.mu.Lock()
	defer d.unlock()
	return d.cdcChangedLocked(ev)
}

// cdcChangedLocked is like see, for a caller that holds d.mu.
func (d *DDC) cdcChangedLocked(ev nvmeof.Event) error {
	s := d.sessions[ev.ID()]
	switch c := ev.Controller; {
	case s == nil && ev.Kind == dnssd.Removed:
		return nil
	case s == nil && len(d.sessions) >= MaxCDCs:
		return fmt.Errorf("%w: not registering with %q, as MaxCDCs is %d", nvmetcp.ErrNoResources, c.Instance, MaxCDCs)
	case s == nil:
		s = &session{record: d.state.Open(fmt.Sprint(ev.ID()), c.Instance, ev.Link), end: func(error) {}}
		d.sessions[ev.ID()] = s
		d.wg.Go(func() { d.run(s) })
	case ev.Kind != dnssd.Removed && s.remote.IsValid() && (!slices.Contains(c.AddrPorts(), s.remote) || c.NQN != s.ad.Controller.NQN):
		s.end(errAgain) // It has moved.
	}
	s.ad = ev
	s.news.Notify()
	return nil
}

// run registers with the CDC, and again after each loss of the connection, until the CDC has gone.
func (d *DDC) run(s *session) {
	for failures := 1; d.ctx.Err() == nil; failures++ {
		d.mu.Lock()
		ad, news, start := s.ad, s.news.Changed(), time.Now()
		if ad.Kind == dnssd.Removed || ad.Controller.Transport != fabrics.TCP {
			s.record.Leave(start)
		}
		if ad.Kind == dnssd.Removed {
			delete(d.sessions, ad.ID())
			d.updateWarnings()
			d.unlock()
			return
		}
		ctx, end := context.WithCancelCause(d.ctx)
		s.end, s.remote = end, netip.AddrPort{}
		d.mu.Unlock()

		end(d.reconcile(ctx, s, ad))
		err := context.Cause(ctx)
		if errors.Is(err, errAgain) || d.ctx.Err() != nil {
			err = nil
		}
		d.update(func() { s.record.Lost(err) })
		if time.Since(start) > redial.Limit {
			failures = 1
		}
		failures = dial.Count(failures-1, err)
		select {
		case <-news:
			failures = 0
		case <-time.After(wait.Jitter(redial.After(failures))):
		case <-d.ctx.Done():
		}
	}
}

// reconcile carries out the record's commands until the CDC is lost. In a push, the open
// connection tells each side that the other is still there.
func (d *DDC) reconcile(ctx context.Context, s *session, ad nvmeof.Event) error {
	if t := ad.Controller.Transport; t != fabrics.TCP {
		return fmt.Errorf("cannot register over %v: %w", t, errors.ErrUnsupported)
	}
	defer d.hangUp(s)
	if !d.state.Pull {
		if err := d.dial(ctx, s, ad); err != nil {
			return err
		}
	}
	d.update(func() {
		if nqn := ad.Controller.NQN; d.state.Pull && nqn != fabrics.DiscoveryNQN && ad.Link != "" {
			d.identifyCDC(s, nqn) // The CDC may pull because of _ddcpull, before it has our request.
		}
		s.record.Connected(time.Now())
	})
	for ctx.Err() == nil {
		d.mu.Lock()
		changed, pulls := d.changed.Changed(), d.state.Pull && !d.state.Withdrawn()
		if came, persistent := s.record.Puller(); pulls && came && (persistent && len(d.readers(s.nqn)) == 0 || !persistent && s.ad.Kind == dnssd.Removed) {
			d.mu.Unlock()
			return errors.New("the CDC is no longer connected")
		}
		cmd, wake := s.record.Next(time.Now())
		zoned := s.record.Zoned()
		d.mu.Unlock()

		if cmd.Op != reconcile.None {
			err := d.do(ctx, s, ad, cmd)
			d.update(func() {
				if s.record.Done(time.Now(), err); d.state.Pull && d.state.Stale() {
					d.publish()
				}
			})
			// A CDC that pulls may refuse our connection for zoning. It still has the
			// entries without zones.
			unzoned := s.client == nil && cmd.Op >= reconcile.ReadZones && reconcile.IsRefusal(err)
			if err != nil && !unzoned && (s.client == nil || s.client.Err() != nil) {
				return err
			}
			continue
		}
		if pulls && !zoned {
			d.hangUp(s)
		}
		var lost <-chan struct{}
		if s.client != nil {
			lost = s.client.Done()
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-wait.Until(wake):
			d.update(func() {}) // The status may change with the time.
		case <-lost:
			return s.client.Err()
		}
	}
	return nil
}

// identifyCDC records the NQN and link of the CDC of s. The caller holds d.mu.
func (d *DDC) identifyCDC(s *session, nqn fabrics.NQN) {
	if s.nqn = nqn; nqn == fabrics.DiscoveryNQN {
		s.nqn = ""
	}
	if s.record.Identify(time.Now(), s.nqn, d.linkOf(s)) {
		d.publish()
	}
}
