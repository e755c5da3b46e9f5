package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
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

	conn     *kernelController // nil while there is none
	made     uint64            // the serial of the controller that we made
	madeName string            // its name, until the next scan gives the serial
	delisted time.Time         // since when current logs have left it out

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
			controllers, err := c.scan()
			if err != nil {
				c.fail(&scanner, fmt.Errorf("host: listing the kernel's controllers: %w", err))
				sleep(ctx, time.Until(scanner.retry))
				continue // Without the list, a connection could be doubled.
			}
			scanned, scanner = time.Now(), target{}
			c.conns.clear(subject{path: scanner.ID()})
			c.refresh()
			c.observe(controllers)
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

// scan returns the kernel's controllers for our host.
func (c *Connector) scan() (map[PathID][]kernelController, error) {
	all, err := c.view.kernel.controllers()
	ours := make(map[PathID][]kernelController)
	for _, k := range all {
		if k.host == c.view.Host().NQN && !k.leaving() {
			ours[k.path] = append(ours[k.path], k)
		}
	}
	return ours, err
}

// refresh brings the targets in line with the view.
func (c *Connector) refresh() {
	listed, current := c.view.snapshot()
	for id, l := range listed {
		t := c.targets[id]
		if t == nil {
			t = new(target)
			c.targets[id] = t
		}
		if !t.listed || !t.equal(l.Path) {
			if !t.Entry.Equal(l.Entry) {
				t.failures, t.retry = 0, time.Time{}
			}
			if t.allowed = c.cfg.Allow(l.clone()); t.allowed && c.cfg.Options != nil {
				t.options = c.cfg.Options(l.clone())
			}
		}
		t.listing = l
	}
	for id, t := range c.targets {
		_, t.listed = listed[id]
		switch unsure := slices.ContainsFunc(t.by, func(s sourceID) bool { return !current[s] }); {
		case t.listed || unsure:
			t.delisted = time.Time{}
		case t.delisted.IsZero():
			t.delisted = time.Now()
		}
	}
}

// observe pairs the targets with the kernel's controllers, and reports them.
func (c *Connector) observe(controllers map[PathID][]kernelController) {
	for id, t := range c.targets {
		t.pair(controllers[id])
		if !t.wanted() && !c.prunable(t) {
			c.conns.clear(subject{path: id})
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
			Live:       t.conn.state == "live",
			Adopted:    t.conn.serial != t.made,
			Devices:    t.conn.devices,
		})
	}
}

// pair chooses among the controllers of t's path: the one that we made, or else
// any that fits.
func (t *target) pair(controllers []kernelController) {
	had := t.conn != nil
	t.conn = nil
	o := t.options
	adopt := had || t.listed && t.allowed && o.permits(t.Entry) == nil
	for _, k := range controllers {
		if k.name == t.madeName {
			t.made = k.serial
		}
		fits := (!o.LocalAddr.IsValid() || k.local == o.LocalAddr.Unmap()) &&
			(o.Link == "" || k.link == o.Link || k.path.transport != fabrics.TCP)
		if k.serial == t.made || t.conn == nil && adopt && fits {
			t.conn = &k
		}
	}
	t.madeName = ""
	if t.conn != nil && time.Since(t.retry) > maxRetry {
		t.failures = 0
	}
}

// wanted reports whether t lacks a connection that it should have.
func (t *target) wanted() bool { return t.conn == nil && t.listed && t.allowed }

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

// act connects or prunes a target.
func (c *Connector) act(t *target) {
	if t.conn != nil {
		if err := c.view.kernel.disconnect(*t.conn); err != nil {
			c.fail(t, fmt.Errorf("host: disconnecting %v: %w", t.Path, err))
			return
		}
		c.cfg.Logger.Info("disconnected", "path", t.String(), "controller", t.conn.name)
		c.count(&c.stats.Disconnects)
		t.conn = nil
		return
	}
	switch err := c.connect(t); {
	case err == nil:
		c.cfg.Logger.Info("connected", "path", t.String(), "controller", t.madeName)
		c.count(&c.stats.Connects)
		t.postpone() // in case it does not last
	case errors.Is(err, syscall.EALREADY) && t.failures == 0:
		t.postpone() // Someone was quicker, and the next scan adopts theirs.
	default:
		c.fail(t, fmt.Errorf("host: connecting %v: %w", t.Path, err))
	}
}

func (c *Connector) connect(t *target) error {
	if err := t.options.permits(t.Entry); err != nil {
		return err
	}
	id := t.ID()
	options, err := t.options.encode(c.view.Host(), id)
	if err == nil {
		t.madeName, err = c.view.kernel.connect(id.transport, options)
	}
	return err
}

func (t *target) postpone() {
	t.failures++
	t.retry = time.Now().Add(backoff(t.failures))
}

func (c *Connector) fail(t *target, err error) {
	t.postpone()
	c.count(&c.stats.Failures)
	if c.conns.raise(subject{path: t.ID()}, err) {
		c.cfg.Logger.Warn("connector", "err", err)
	}
}
