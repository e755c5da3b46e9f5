package host

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// The kernel is looked at often after a change, when block devices appear, and
// then ever less.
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
	asked   time.Time // when the last two were decided

	conn     *kernelController // nil while there is none
	made     uint64            // the serial of the controller that we made
	madeName string            // its name, until the next scan gives the serial
	exposed  string            // a controller of this path that lacks the TLS that it should have
	delisted time.Time         // since when current logs have left it out

	twin     bool // the kernel has a connection to the same place, perhaps on another link
	failures int
	retry    time.Time
}

// run makes one change to the kernel at a time, which is all that the kernel
// allows, and decides on each from the view as it is then.
func (c *Connector) run(ctx context.Context) {
	var scanned time.Time
	var scanner target // holds the failures of scans
	pause := minScan
	for ctx.Err() == nil {
		// While many paths wait, one scan serves several connects.
		if time.Since(scanned) >= minScan {
			if err := c.scan(); err != nil {
				c.fail(&scanner, fmt.Errorf("host: listing the kernel's controllers: %w", err))
				sleep(ctx, time.Until(scanner.retry))
				continue // Without the list, a connection could be doubled.
			}
			scanned, scanner = time.Now(), target{}
			c.conns.clear(subject{topic: pathFault, path: scanner.ID()})
			c.refresh()
			c.observe()
		}
		next, due := c.next()
		if next != nil {
			c.act(next)
			pause = minScan
			continue
		}
		if c.wake.wait(ctx, min(pause, due)) {
			pause = minScan
		} else {
			pause = min(pause+pause/4, maxScan)
		}
		scanned = time.Time{}
	}
}

// scan reads the kernel's controllers for our host.
func (c *Connector) scan() error {
	all, err := c.view.kernel.controllers()
	before := c.controllers
	c.controllers = make(map[place][]kernelController)
	for _, k := range all {
		if k.host != c.view.Host().NQN || k.leaving() {
			continue
		}
		// One that was given no link is on that of its address, or was when last live.
		if k.link == "" && k.source.IsValid() {
			k.link = c.view.links.Of(k.source)
		} else if i := slices.IndexFunc(before[k.path], func(o kernelController) bool { return o.serial == k.serial }); i >= 0 {
			k.link = before[k.path][i].link
		}
		c.controllers[k.path] = append(c.controllers[k.path], k)
	}
	return err
}

// options returns the caller's settings for p, held to its link.
func (c *Connector) options(p Path) (o Options) {
	if c.cfg.Options != nil {
		o = c.cfg.Options(p.clone())
	}
	switch {
	case p.Link == "" || o.Link != "" || o.LocalAddr.IsValid():
	case p.Entry.Transport == fabrics.TCP:
		o.Link = p.Link
	default:
		o.LocalAddr, _ = c.view.links.Pin(p.Link, p.Entry.Addr.Addr())
	}
	return o
}

// refresh brings the targets in line with the view.
func (c *Connector) refresh() {
	listed, current, partial := c.view.snapshot()
	for id, l := range listed {
		t := c.targets[id]
		if t == nil {
			t = new(target)
			c.targets[id] = t
		}
		if !t.listed || !t.equal(l.Path) || t.conn == nil && time.Since(t.asked) >= maxScan {
			if !t.Entry.Equal(l.Entry) {
				t.failures, t.retry = 0, time.Time{}
			}
			t.asked = time.Now()
			if t.allowed = c.cfg.Allow(l.clone()); t.allowed {
				t.options = c.options(l.Path)
			}
		}
		t.listing = l
	}
	for id, t := range c.targets {
		_, t.listed = listed[id]
		// A log that the view has left out may list the path.
		unsure := partial || slices.ContainsFunc(t.by, func(s sourceID) bool {
			// An outage may have come and gone between two scans.
			return current[s].IsZero() || !t.delisted.IsZero() && current[s].After(t.delisted)
		})
		switch {
		case t.listed || unsure:
			t.delisted = time.Time{}
		case t.delisted.IsZero():
			t.delisted = time.Now()
		}
	}
}

// observe pairs the targets with the kernel's controllers, and reports them.
func (c *Connector) observe() {
	holders := make(map[uint64]*target) // the listed targets, by their controllers
	for id, t := range c.targets {
		made := t.madeName
		if t.pair(c.controllers[id.place]); made != "" && t.conn == nil {
			c.rejectMisnamed(t, made)
		} else if t.listed && t.conn != nil {
			holders[t.conn.serial] = t
		}
	}
	// A path that has gained or lost its Link leaves its connection to its successor.
	for _, t := range c.targets {
		if t.listed || t.conn == nil || holders[t.conn.serial] == nil {
			continue
		}
		if t.made == t.conn.serial {
			holders[t.made].made = t.made
		}
		t.conn = nil
	}
	for id, t := range c.targets {
		switch {
		case t.exposed != "":
			c.raise(t, fmt.Errorf("host: %v: %w: %s is connected in the clear; disconnect it", t.Path, ErrInsecure, t.exposed))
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
			Path:       t.Path,
			Listed:     t.listed,
			Controller: t.conn.name,
			Live:       t.conn.live(),
			Adopted:    t.conn.serial != t.made,
			Devices:    t.conn.devices,
		})
	}
}

// pair chooses among the controllers of t's path: the one that we made, or else
// any that fits.
func (t *target) pair(controllers []kernelController) {
	had := t.conn != nil
	t.conn, t.exposed = nil, ""
	o := t.options
	adopt := t.listed && t.allowed && o.permits(t.Entry) == nil
	needsTLS := t.listed && t.allowed && (o.TLS || t.Entry.NeedsSecureChannel())
	for _, k := range controllers {
		if k.name == t.madeName {
			t.made = k.serial
		}
		fits := (!o.LocalAddr.IsValid() || k.local == plain(nameZone(o.LocalAddr))) &&
			(o.Link == "" || k.link == o.Link || k.path.transport != fabrics.TCP)
		exposed := needsTLS && fits && k.live() && !k.tls
		if exposed {
			t.exposed = k.name
		}
		if k.serial == t.made || t.conn == nil && fits && (had || adopt && !exposed) {
			t.conn = &k
		}
	}
	t.madeName = ""
	if t.conn != nil && time.Since(t.retry) > maxRetry {
		t.failures = 0
	}
}

// wanted reports whether t lacks a connection that it should and can have.
func (t *target) wanted() bool { return t.conn == nil && t.listed && t.allowed && t.exposed == "" }

// prunable reports whether t is to be disconnected, once the delay has passed.
func (c *Connector) prunable(t *target) bool {
	return c.cfg.Prune && t.conn != nil && t.conn.serial == t.made && !t.delisted.IsZero()
}

// next returns the target to act on now, or else the time until one is due.
// Those that have failed least go first, since a dead address can hold the
// kernel for seconds.
func (c *Connector) next() (next *target, due time.Duration) {
	due = forever
	for id, t := range c.targets {
		wait := time.Until(t.retry)
		switch {
		case t.madeName != "":
			due = 0 // It has to be scanned first.
			continue
		case t.wanted():
		case c.prunable(t):
			wait = max(wait, c.cfg.PruneDelay-time.Since(t.delisted))
		default:
			continue
		}
		if wait > 0 {
			due = min(due, wait)
		} else if next == nil || cmp.Or(t.failures-next.failures, id.compare(next.ID())) < 0 {
			next = t
		}
	}
	return next, due
}
