package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// latePaths is how long the other paths are awaited once there are enough.
const latePaths = 500 * time.Millisecond

// An attacher is one call of Attach. It decides each step from sysfs, and keeps no
// record that a crash could leave wrong.
type attacher struct {
	cfg     AttachConfig
	kernel  kernel
	links   links.Table
	portals []*portal
	events  chan func() // from the probes and the kernel, to be run by the attacher
	probing sync.WaitGroup

	unlock func()    // nil unless it has the subsystem's lock
	busy   *portal   // the one that the kernel is connecting
	made   []uint64  // the serials of the controllers that it made
	acted  time.Time // when it began, or last connected
}

// A portal is a path of an attacher.
type portal struct {
	target
	addr     Address
	probed   bool  // a probe has been started
	answered bool  // it may be given to the kernel
	silent   bool  // it is an RDMA portal whose address did not answer the probe
	err      error // why it has been given up
}

func newAttacher(cfg AttachConfig, k kernel) *attacher {
	a := &attacher{cfg: cfg, kernel: k, events: make(chan func(), len(cfg.Portals)+1)}
	for _, addr := range cfg.Portals {
		p := &portal{addr: addr}
		p.Entry = fabrics.Entry{NQN: cfg.NQN, Transport: addr.Transport, Addr: addr.Addr}
		p.listed, p.allowed, p.options = true, true, addr.bind(cfg.Options)
		a.portals = append(a.portals, p)
	}
	return a
}

// run returns when the namespace has appeared or no longer can. Call finish after it.
func (a *attacher) run(ctx context.Context) (err error) {
	if err := cmp.Or(ctx.Err(), a.kernel.check()); err != nil {
		return err
	}
	for _, p := range a.portals {
		if p.options, p.err = p.options.withKeys(ctx, a.cfg.Host, p.addr.place()); p.err == nil {
			p.err = p.options.permits(p.Entry)
		}
	}
	a.acted = time.Now()
	var rescanned time.Time
	for polls := 1; ; polls++ {
		if a.unlock == nil {
			if a.unlock, err = lock(ctx, a.kernel, a.cfg.NQN); err != nil {
				return err
			}
		}
		if err := a.scan(ctx); err != nil {
			return err
		}
		ready, possible := a.count()
		enough := ready >= a.cfg.MinPaths && a.namespace().Device != ""
		next := a.next(ready)
		switch {
		case enough && (ready == possible || ctx.Err() != nil || next == nil && time.Since(a.acted) >= latePaths):
			return nil
		case possible < a.cfg.MinPaths:
			return fmt.Errorf("too few paths, as it needs %d", a.cfg.MinPaths)
		case ctx.Err() != nil && ready >= a.cfg.MinPaths:
			return fmt.Errorf("every path is inaccessible (ANA), or /dev is not the host's: %w", ctx.Err())
		case ctx.Err() != nil:
			return ctx.Err()
		case next != nil:
			a.connect(next)
			polls = 0
		case time.Since(rescanned) >= time.Second:
			rescanned = time.Now()
			a.rescan()
		}
		a.pause(ctx, polling.After(polls))
	}
}

// pause waits for an event, or for d unless the kernel is connecting.
func (a *attacher) pause(ctx context.Context, d time.Duration) {
	// The attacher keeps the lock only while it has connections that a failure would undo,
	// which nobody else must adopt. So a call that is failing does not delay the others.
	if a.busy == nil && len(a.made) == 0 {
		a.unlock()
		a.unlock = nil
	}
	for due := time.After(d); ; {
		select {
		case apply := <-a.events:
			apply()
		case <-due:
		case <-ctx.Done():
			return
		}
		if a.busy == nil && len(a.events) == 0 {
			return
		}
	}
}

// scan pairs the portals with the kernel's controllers, and probes those without one.
func (a *attacher) scan(ctx context.Context) error {
	all, err := a.kernel.subsystem(a.cfg.NQN)
	if err != nil {
		return err
	}
	for _, p := range a.portals {
		var there []kernelController
		for _, k := range all {
			if k.belongsTo(a.cfg.Host) && !k.leaving() && k.path.unzoned() == p.addr.place().unzoned() {
				k.via = linkOf(&a.links, k, kernelController{})
				there = append(there, k)
			}
		}
		p.pair(there)
		switch ambiguity := p.checkWays(&a.links, there); {
		case p.err != nil, p == a.busy:
		case p.cleartext != "" && (p.conn == nil || p.conn.name == p.cleartext && p.conn.serial != p.made):
			p.err = fmt.Errorf("%w: %s is connected in the clear; disconnect it", ErrInsecure, p.cleartext)
		case p.conn != nil && p.conn.serial != p.made && p.conn.serial != p.updated:
			p.updated = p.conn.serial
			_, p.err = update(a.kernel, *p.conn, p.options, true)
		case p.conn != nil:
		case p.made != 0:
			p.err = errLost
		case ambiguity != nil:
			p.err = fmt.Errorf("cannot tell whether it is connected: %w", ambiguity)
		case !p.probed:
			p.probed = true
			a.probing.Go(func() { a.probe(ctx, p) })
		}
	}
	return nil
}

// namespace returns the namespace as p shows it, or why p does not.
func (p *portal) namespace(cfg AttachConfig) (Namespace, error) {
	switch {
	case p.err != nil:
		return Namespace{}, p.err
	case p.conn == nil && p.answered:
		return Namespace{}, errors.New("it answers, but is not connected")
	case p.conn == nil:
		return Namespace{}, errNoAnswer
	case !p.conn.live():
		return Namespace{}, fmt.Errorf("%s is %s", p.conn.name, p.conn.state)
	}
	if i := slices.IndexFunc(p.conn.namespaces, cfg.chooses); i >= 0 {
		return p.conn.namespaces[i], nil
	}
	return Namespace{}, fmt.Errorf("%w among the %d that %s shows", ErrNoNamespace, len(p.conn.namespaces), p.conn.name)
}

// count returns how many paths lead to the namespace, and how many yet may.
func (a *attacher) count() (ready, possible int) {
	for _, p := range a.portals {
		if _, err := p.namespace(a.cfg); err == nil {
			ready++
		}
		if p.err == nil {
			possible++
		}
	}
	return ready, possible
}

// namespace returns the namespace, once some path can carry I/O. It is that of the oldest
// path, even while that reconnects, so that every call gives the same device. Without native
// multipath each path has a device, and two of them must not both be mounted.
func (a *attacher) namespace() (best Namespace) {
	var oldest uint64
	var works bool
	for _, p := range a.portals {
		if p.err != nil || p.conn == nil {
			continue
		}
		for _, ns := range p.conn.namespaces {
			if a.cfg.chooses(ns) && ns.Device != "" && ns.ANA.Accessible() {
				if works = works || p.conn.live(); oldest == 0 || p.conn.serial < oldest {
					best, oldest = ns, p.conn.serial
				}
			}
		}
	}
	if !works {
		return Namespace{}
	}
	return best
}

// next returns the portal to connect now, if any.
func (a *attacher) next(ready int) (silent *portal) {
	for _, p := range a.portals {
		switch {
		case p.err != nil || p.conn != nil:
		case p.answered:
			return p
		case p.silent && ready < a.cfg.MinPaths:
			silent = cmp.Or(silent, p)
		}
	}
	return silent
}

// connect has the kernel connect p, and posts the outcome.
func (a *attacher) connect(p *portal) {
	a.busy = p
	at, o, duplicate := p.addr.place(), p.options, p.duplicate
	go func() {
		var k kernelController
		name, err := connectPath(a.kernel, a.cfg.Host, at, o, duplicate && o.Link != "")
		if err == nil {
			k, err = confirm(a.kernel, name, at)
		}
		a.events <- func() {
			a.busy, a.acted = nil, time.Now()
			switch {
			case err == nil:
				p.made, a.made = k.serial, append(a.made, k.serial)
			case errors.Is(err, syscall.EALREADY) && !duplicate:
				p.duplicate = true // The next scan adopts the existing connection, unless it is on another link.
			default:
				p.err = err
			}
		}
	}()
}

// rescan looks for a namespace that was added after an adopted connection was made, because
// not every target sends a notice.
func (a *attacher) rescan() {
	for _, p := range a.portals {
		if _, err := p.namespace(a.cfg); errors.Is(err, ErrNoNamespace) && p.conn.serial != p.made {
			p.err = a.kernel.set(*p.conn, "rescan_controller", "1")
		}
	}
}

func (a *attacher) result() Attachment {
	r := Attachment{Namespace: a.namespace()}
	_, possible := a.count()
	for _, p := range a.portals {
		path := PathResult{Portal: p.addr}
		if p.conn != nil {
			path.Controller, path.Adopted = p.conn.describe(), p.conn.serial != p.made && p != a.busy
		}
		// Once too many paths have failed, a probe that is still out says nothing about its portal.
		awaited := p.probed && possible >= a.cfg.MinPaths
		if _, err := p.namespace(a.cfg); awaited || p.silent || p.conn != nil || p.err != nil {
			path.Err = err
		} else {
			path.Err = errors.New("not tried")
		}
		r.Paths = append(r.Paths, path)
	}
	return r
}

// finish waits for the kernel, ends the new connections if asked, and unlocks.
func (a *attacher) finish(undo bool) error {
	if a.unlock == nil {
		return nil
	}
	defer a.unlock()
	for a.busy != nil {
		(<-a.events)()
	}
	if !undo || len(a.made) == 0 {
		return nil
	}
	ctx, cancel := withDefaultTimeout(context.Background())
	defer cancel()
	return remove(ctx, a.kernel, a.cfg.NQN, func(c kernelController) bool { return slices.Contains(a.made, c.serial) }, false)
}
