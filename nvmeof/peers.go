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

// renameGrace is how long a CDC waits before it reports an advertisement that has its own NQN
// and port under another name. That may be the CDC itself during a rename: the browser may
// discover the new name before the publisher reports it, and the old name stays for a
// second (RFC 6762 §10.1).
const renameGrace = 2 * time.Second

// A discoveredPeer is what the browsers have reported about one possible peer.
type discoveredPeer struct {
	ev      Event
	browses []*browse // the browses that report it
	since   time.Time // when it was first seen, or last had one of our names
	own     bool      // it has one of our names
}

// Watch reports the controller's peers, first those that are known and then each
// change, until ctx is done.
//
// The peers of a DDC that registers are the CDCs to register with (A.3.4). The peers of a
// CDC are the DDCs that ask for a pull and the other CDCs, about which the administrator
// should be told (A.4.4). A CDC never reports itself.
//
// An error comes with a zero Event. It is a failure to publish or browse, and only
// [net.ErrClosed] from Close ends the sequence. A slow reader blocks nothing, because
// changes to one peer are merged.
func (a *Advertisement) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return watch.Watch(ctx, a.peers, func(c feed.Change[ID, Event]) Event {
		return Event{c.Kind, c.Value.Link, c.Value.Controller.Clone()}
	})
}

// followPeers records the peers that one browse finds, and removes them when the browse ends.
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
			a.recordPeer(b, ev, present && !b.gaveUp(ev.Link))
			a.retireBrowses()
		})
	}
	a.update(func() {
		b.ended = last
		for _, s := range a.discovered {
			if !a.closed {
				a.recordPeer(b, s.ev, false)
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

// recordPeer records whether browse b reports the controller of ev. The caller holds a.mu.
func (a *Advertisement) recordPeer(b *browse, ev Event, present bool) {
	id := ev.ID()
	s, known := a.discovered[id]
	s.browses = slices.DeleteFunc(s.browses, func(o *browse) bool { return o == b })
	if present {
		s.ev, s.browses = ev, append(s.browses, b)
	}
	if !known {
		s.since = time.Now()
	}
	if len(s.browses) > 0 {
		a.classify(id, s)
	} else if known {
		delete(a.discovered, id)
		a.peers.Delete(id)
		a.holdDown(ev)
		a.cfg.Logger.Debug("peer left", "instance", ev.Controller.Instance, "link", ev.Link)
	}
}

// reclassify decides again which discovered controllers are peers. The caller holds a.mu.
func (a *Advertisement) reclassify() {
	for id, s := range a.discovered {
		a.classify(id, s)
	}
}

// classify stores s, and reports it as a peer unless it is, or may be, this controller.
func (a *Advertisement) classify(id ID, s discoveredPeer) {
	own := a.isOwn(s.ev)
	if own || s.own {
		s.since = time.Now()
	}
	s.own = own
	a.discovered[id] = s
	c := s.ev.Controller
	if own || a.renameWait(s) > 0 {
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

// renameWait returns how much longer s may be this controller under another name.
func (a *Advertisement) renameWait(s discoveredPeer) time.Duration {
	if c := s.ev.Controller; s.own || c.Role != a.self.Role || c.NQN != a.self.NQN || c.Port != a.self.Port {
		return 0
	}
	return max(0, renameGrace-time.Since(s.since))
}

// runTimers runs the timers: the hold-downs of a DDC, and renameGrace for a CDC.
func (a *Advertisement) runTimers(ctx context.Context) {
	for ctx.Err() == nil {
		a.mu.Lock()
		waits := a.expireHolds()
		for id, s := range a.discovered {
			if wait := a.renameWait(s); wait > 0 {
				waits = append(waits, wait)
			} else if s.ev.Controller.Role == a.self.Role {
				a.classify(id, s)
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
