package nvmeof

import (
	"cmp"
	"context"
	"iter"
	"net"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

// doubtTwin is how long a CDC doubts an advertisement that has its own NQN and
// port under another name. In a rename its new name may be heard before it is
// reported, and its old one lingers for a second (RFC 6762 §10.1).
const doubtTwin = 2 * time.Second

// A sighting is what the browsers say of one possible peer.
type sighting struct {
	ev      Event
	browses []*browse // those that see it
	since   time.Time // when it was first seen, or last had one of our names
	own     bool      // it has one of our names
}

// Watch reports the controller's peers, first those that are known and then each
// change, until ctx is done.
//
// The peers of a DDC that registers are the CDCs to register with (A.3.4). Those
// of a CDC are the DDCs that ask for a pull, and the other CDCs, of which the
// administrator should be told (A.4.4); it is never its own peer.
//
// An error comes with a zero Event. It is a failure to publish or browse, and
// only [net.ErrClosed] from Close ends the sequence. A slow reader holds up
// nobody: changes to one peer coalesce.
func (a *Advertisement) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return watch.Watch(ctx, a.peers, func(c feed.Change[ID, Event]) Event {
		return Event{c.Kind, c.Value.Link, c.Value.Controller.Clone()}
	})
}

// followPeers records what one browse finds. What it found goes when it ends.
func (a *Advertisement) followPeers(ctx context.Context, b *browse, browser dnssd.Browser, q Query) {
	last := net.ErrClosed
	for ev, err := range Discover(ctx, browser, q) {
		if err != nil {
			last = err
			a.report(err)
			continue
		}
		ev.Controller.Unlisted = false // not known: the base name was not asked for
		present := ev.Kind != dnssd.Removed && a.accepts(ev)
		a.update(func() {
			a.see(b, ev, present && !b.gaveUp(ev.Link))
			a.retireBrowses()
		})
	}
	a.update(func() {
		b.ended = last
		for _, s := range a.heard {
			if !a.closed {
				a.see(b, s.ev, false)
			}
		}
	})
}

// accepts asks [AdvertiseConfig.Accept] about a peer.
func (a *Advertisement) accepts(ev Event) (ok bool) {
	ev.Controller = ev.Controller.Clone()
	err := hook.Guard(a.cfg.Logger, func() error { ok = a.cfg.Accept == nil || a.cfg.Accept(ev); return nil })
	return ok && err == nil
}

// see records whether a browse sees the subject of ev. The caller holds a.mu.
func (a *Advertisement) see(b *browse, ev Event, present bool) {
	id := ev.ID()
	s, known := a.heard[id]
	s.browses = slices.DeleteFunc(s.browses, func(o *browse) bool { return o == b })
	if present {
		s.ev, s.browses = ev, append(s.browses, b)
	}
	if !known {
		s.since = time.Now()
	}
	if len(s.browses) > 0 {
		a.judge(id, s)
	} else if known {
		delete(a.heard, id)
		a.peers.Delete(id)
		a.holdDown(ev)
		a.cfg.Logger.Debug("peer left", "instance", ev.Controller.Instance, "link", ev.Link)
	}
}

// review judges every sighting again. The caller holds a.mu.
func (a *Advertisement) review() {
	for id, s := range a.heard {
		a.judge(id, s)
	}
}

// judge stores s, and reports it as a peer unless it is, or may be, ourselves.
func (a *Advertisement) judge(id ID, s sighting) {
	own := a.isOwn(s.ev)
	if own || s.own {
		s.since = time.Now()
	}
	s.own = own
	a.heard[id] = s
	c := s.ev.Controller
	if own || a.doubt(s) > 0 {
		a.peers.Delete(id)
	} else if a.peers.Set(id, s.ev) {
		a.cfg.Logger.Info("peer", "role", c.Role, "instance", c.Instance, "link", s.ev.Link, "addrs", c.AddrPorts())
	}
}

// isOwn reports whether ev has a name that this CDC holds or is asking for.
func (a *Advertisement) isOwn(ev Event) bool {
	if a.self.Role != fabrics.CDC || ev.Controller.Role != fabrics.CDC {
		return false
	}
	domain := ev.Controller.Domain.Canonical()
	own := Controller{Instance: cmp.Or(a.names[domain], a.self.Instance), Domain: domain, Transport: a.self.Transport}
	return Event{Link: ev.Link, Controller: own}.ID() == ev.ID()
}

// doubt returns how much longer s may be ourselves under another name.
func (a *Advertisement) doubt(s sighting) time.Duration {
	if c := s.ev.Controller; s.own || c.Role != a.self.Role || c.NQN != a.self.NQN || c.Port != a.self.Port {
		return 0
	}
	return max(0, doubtTwin-time.Since(s.since))
}

// keepTime ends a DDC's holds and a CDC's doubts.
func (a *Advertisement) keepTime(ctx context.Context) {
	for ctx.Err() == nil {
		a.mu.Lock()
		waits := a.expireHolds()
		for id, s := range a.heard {
			if wait := a.doubt(s); wait > 0 {
				waits = append(waits, wait)
			} else if s.ev.Controller.Role == a.self.Role {
				a.judge(id, s)
			}
		}
		changed := a.changed.Changed()
		a.mu.Unlock()

		var due <-chan time.Time
		if len(waits) > 0 {
			due = time.After(slices.Min(waits))
		}
		select {
		case <-due:
		case <-changed:
		case <-ctx.Done():
		}
	}
}
