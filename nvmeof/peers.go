package nvmeof

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

// doubtTwin is how long a CDC doubts an advertisement that has its own NQN and
// port under another name. In a rename its new name may be heard before it is
// reported, and its old one lingers for a second (RFC 6762 §10.1).
const doubtTwin = 2 * time.Second

// A sighting is what the browsers say of one possible peer.
type sighting struct {
	ev       Event
	browsers []int     // those that see it
	since    time.Time // when it was first seen, or last had one of our names
	own      bool      // it has one of our names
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

// Yielded returns the links on which a DDC has given way to a CDC, sorted.
func (a *Advertisement) Yielded() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.yielded()
}

func (a *Advertisement) yielded() []string {
	var links []string
	for _, s := range a.heard {
		if s.ev.Link != "" && a.cfg.yields() {
			links = append(links, s.ev.Link)
		}
	}
	slices.Sort(links)
	return slices.Compact(links)
}

// followPeers records what one browser finds. What it found goes when it ends.
func (a *Advertisement) followPeers(ctx context.Context, browser int, sel Selection) {
	for ev, err := range Discover(ctx, a.cfg.Browsers[browser], Query{Select: sel, Links: a.cfg.Links}) {
		if err != nil {
			a.report(err)
			continue
		}
		ev.Controller.Unlisted = false // not known: the base name was not asked for
		present := ev.Kind != dnssd.Removed && (a.cfg.Accept == nil || a.cfg.Accept(Event{ev.Kind, ev.Link, ev.Controller.Clone()}))
		a.mu.Lock()
		a.see(browser, ev, present)
		a.mu.Unlock()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, s := range a.heard {
		if ctx.Err() == nil {
			a.see(browser, s.ev, false)
		}
	}
}

// see records whether a browser sees the subject of ev. The caller holds a.mu.
func (a *Advertisement) see(browser int, ev Event, present bool) {
	id := ev.ID()
	s, known := a.heard[id]
	s.browsers = slices.DeleteFunc(s.browsers, func(b int) bool { return b == browser })
	if present {
		s.ev, s.browsers = ev, append(s.browsers, browser)
	}
	if !known {
		s.since = time.Now()
	}
	if len(s.browsers) > 0 {
		a.judge(id, s)
	} else if known {
		delete(a.heard, id)
		a.peers.Delete(id)
		a.cfg.Logger.Debug("peer left", "instance", ev.Controller.Instance, "link", ev.Link)
	}
	a.changed.Notify()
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

// keepTime ends a DDC's first look for a CDC, and each of a CDC's doubts.
func (a *Advertisement) keepTime(ctx context.Context) {
	lookEnd := time.Now().Add(cmp.Or(a.cfg.LookTime, defaultLook))
	for ctx.Err() == nil {
		var waits []time.Duration
		a.mu.Lock()
		if wait := time.Until(lookEnd); a.looking && wait > 0 {
			waits = append(waits, wait)
		} else if a.looking {
			a.looking = false
			a.changed.Notify()
		}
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
