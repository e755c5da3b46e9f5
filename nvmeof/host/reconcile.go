package host

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// The Connector scans the kernel often after a change, while block devices appear, and then
// less and less often.
const (
	minScan = 25 * time.Millisecond
	maxScan = 5 * time.Second
)

// A target is a path that is listed, or was and is still connected.
type target struct {
	listing // as it was last listed
	listed  bool
	allowed bool
	options Options
	held    bool      // the options bind it to the path's Link
	asked   time.Time // when the three fields above were decided; zero to decide them again
	keysErr error     // why the hooks of the options gave no answer then

	conn      *kernelController // nil while there is none
	made      uint64            // the serial of the controller that we made
	updated   uint64            // the serial of the adopted one that has been given the options
	madeName  string            // its name, until the next scan gives the serial
	cleartext string            // a controller of this path that lacks the TLS that it should have
	ambiguity error             // why sysfs does not show whether it is connected
	delisted  time.Time         // since when current logs have left it out

	duplicate bool // the kernel has a connection to the same place, perhaps on another link
	failures  int
	retry     time.Time
}

// run makes one change to the kernel at a time, which is all that the kernel
// allows, and decides on each from the view as it is then.
func (c *Connector) run(ctx context.Context) {
	var scanned time.Time
	var scanner target          // holds the failures of scans
	var answers []chan struct{} // to be closed after the next scan
	var changed <-chan struct{}
	pause := minScan
	for ctx.Err() == nil {
		// While many paths wait, one scan serves several connects.
		if time.Since(scanned) >= minScan {
			changed = c.wake.Changed()
			answers = append(answers, c.serve()...)
			if err := c.scan(); err != nil {
				c.fail(&scanner, fmt.Errorf("host: listing the kernel's controllers: %w", err))
				await(ctx, nil, time.Until(scanner.retry))
				continue // Without the list, a connection could be doubled.
			}
			scanned, scanner = time.Now(), target{}
			c.conns.clear(subject{topic: pathFault, path: scanner.ID()})
			c.refresh(ctx)
			c.observe()
			for _, done := range answers {
				close(done)
			}
			answers = nil
		}
		next, due := c.next()
		if next != nil {
			c.act(ctx, next)
			pause = minScan
			continue
		}
		if await(ctx, changed, min(pause, due)) {
			pause = minScan
		} else {
			pause = min(pause+pause/4, maxScan)
		}
		scanned = time.Time{}
	}
	// A connection that was just made may lead to another subsystem.
	if len(c.unscanned) > 0 && c.scan() == nil {
		c.observe()
	}
}

// options returns the caller's settings for p, bound to its link unless they choose another route.
func (c *Connector) options(p Path) (o Options, held bool) {
	if c.cfg.Options != nil {
		o = c.cfg.Options(p.clone())
	}
	for _, s := range p.Sources {
		if local := s.Root.LocalAddr; o.Link == "" && !o.LocalAddr.IsValid() && (!local.IsValid() || local.Is4() == p.Entry.Addr.Addr().Is4()) {
			o = s.Root.bind(o)
		}
	}
	switch {
	case p.Link == "" || o.LocalAddr.IsValid():
	case p.Entry.Transport == fabrics.TCP:
		o.Link = cmp.Or(o.Link, p.Link)
		held = o.Link == p.Link
	default:
		o.LocalAddr, held = c.view.links.Pin(p.Link, p.Entry.Addr.Addr())
	}
	return o, held
}

// refresh brings the targets in line with the view.
func (c *Connector) refresh(ctx context.Context) {
	listed, current, partial := c.view.snapshot()
	for id, l := range listed {
		t := c.targets[id]
		if t == nil {
			t = new(target)
			c.targets[id] = t
		}
		if !t.listed || t.asked.IsZero() || !t.equal(l.Path) || t.conn == nil && time.Since(t.asked) >= maxScan {
			if !t.Entry.Equal(l.Entry) {
				t.failures, t.retry = 0, time.Time{}
			}
			t.asked = time.Now()
			if t.allowed = c.cfg.Allow(l.clone()); t.allowed {
				var o Options
				o, t.held = c.options(l.Path)
				c.lookUpKeys(ctx, t, id, o)
			}
		}
		t.listing = l
	}
	for id, t := range c.targets {
		_, t.listed = listed[id]
		if t.allowed && t.conn != nil && (t.conn.hostSecret != "" || t.keysErr != nil) && time.Since(t.asked) >= maxScan {
			t.asked = time.Now()
			c.lookUpKeys(ctx, t, id, t.options)
		}
		// A log that the view has left out may list the path.
		unsure := partial
		for i, s := range t.by {
			// Each port of a controller may have a log of its own, and an outage may
			// have come and gone between two scans.
			r := current[s]
			unsure = unsure || r.addr != t.Sources[i].Addr || !t.delisted.IsZero() && r.since.After(t.delisted)
		}
		switch {
		case t.listed || unsure:
			t.delisted = time.Time{}
		case t.delisted.IsZero():
			t.delisted = time.Now()
		}
	}
}

// lookUpKeys sets the options of t to o, with the answers of its hooks.
func (c *Connector) lookUpKeys(ctx context.Context, t *target, id PathID, o Options) {
	if o, t.keysErr = o.withKeys(ctx, c.view.Host(), id.place); t.keysErr == nil && !o.sameKeys(t.options) {
		t.failures, t.retry = 0, time.Time{}
	}
	t.options = o
}

// observe pairs the targets with the kernel's controllers, and reports them.
func (c *Connector) observe() {
	holders := make(map[uint64]*target) // the listed targets, by their controllers
	lacking := make(map[place]bool)     // where a listed target has none
	for id, t := range c.targets {
		made := t.madeName
		if t.pair(c.controllers[id.unzoned()]); made != "" && t.conn == nil {
			c.rejectMisnamed(t, made)
		}
		if t.listed && t.conn != nil {
			holders[t.conn.serial] = t
		} else if t.listed {
			lacking[id.place] = true
		}
	}
	// A path that has gained or lost its Link passes its connection to the path that
	// replaces it. The connection must not be pruned while that path has neither adopted it
	// nor made another.
	for id, t := range c.targets {
		switch unlinked := c.targets[PathID{place: id.place}]; {
		case t.listed || t.conn == nil:
		case holders[t.conn.serial] != nil:
			if t.made == t.conn.serial {
				holders[t.made].made = t.made
			}
			t.conn = nil
		case t == unlinked && lacking[id.place], unlinked != nil && unlinked.listed && unlinked.conn == nil:
			t.delisted = time.Time{}
		}
	}
	for id, t := range c.targets {
		stale := c.maintain(t)
		switch t.ambiguity = c.ambiguity(t); {
		case t.cleartext != "":
			c.raise(t, fmt.Errorf("host: %v: %w: %s is connected in the clear; disconnect it", t.Path, ErrInsecure, t.cleartext))
		case t.ambiguity != nil:
			c.raise(t, t.ambiguity)
		case stale != nil:
			c.raise(t, fmt.Errorf("host: updating %v: %w", t.Path, stale))
		case !t.wanted() && !c.prunable(t):
			c.conns.clear(subject{topic: pathFault, path: id})
		}
		if t.conn == nil {
			c.conns.delete(id)
			if !t.listed {
				delete(c.targets, id)
			}
			continue
		}
		c.conns.set(id, Connection{
			Path:        t.Path,
			Listed:      t.listed,
			Controller:  t.conn.name,
			Live:        t.conn.live(),
			Adopted:     t.conn.serial != t.made,
			Devices:     t.conn.devices,
			State:       ControllerState(t.conn.state),
			LossTimeout: t.conn.lossTimeout,
			Namespaces:  t.conn.namespaces,
		})
	}
}

// wanted reports whether t lacks a connection that it should and can have.
func (t *target) wanted() bool {
	return t.conn == nil && t.listed && t.allowed && t.cleartext == "" && t.ambiguity == nil
}

// prunable reports whether t is to be disconnected, once the delay has passed.
func (c *Connector) prunable(t *target) bool {
	return c.cfg.Prune && t.conn != nil && t.conn.serial == t.made && !t.delisted.IsZero()
}

// next returns the target to act on now, or else the time until one is due. Targets with
// fewer failures go first, because a dead address can block the kernel for seconds. Among
// those, targets with a Link go first, because the others can adopt their connections.
func (c *Connector) next() (next *target, due time.Duration) {
	due = forever
	for id, t := range c.targets {
		wait := time.Until(t.retry)
		switch {
		case c.unscanned[id.place]:
			due = 0 // The new controller may serve this target too.
			continue
		case t.wanted():
		case c.prunable(t):
			wait = max(wait, c.cfg.PruneDelay-time.Since(t.delisted))
		default:
			continue
		}
		if wait > 0 {
			due = min(due, wait)
		} else if next == nil || cmp.Or(t.failures-next.failures, min(len(next.Link), 1)-min(len(t.Link), 1), id.compare(next.ID())) < 0 {
			next = t
		}
	}
	return next, due
}
