package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// misnamedRetry is the wait before retrying a path whose target gave another NQN. It is
// long because each attempt shows the wrong disks for a moment.
const misnamedRetry = time.Hour

// act connects or prunes a target.
func (c *Connector) act(ctx context.Context, t *target) {
	if t.conn != nil {
		if err := c.prune(*t.conn); err != nil {
			c.fail(t, fmt.Errorf("host: not disconnecting %v: %w", t.Path, err))
			return
		}
		c.cfg.Logger.Info("disconnected", "path", t.String(), "controller", t.conn.name)
		c.count(&c.stats.Disconnects)
		t.conn = nil
		return
	}
	if t.allowed = c.cfg.Allow(t.clone()); !t.allowed {
		return
	}
	switch err := c.connect(ctx, t); {
	case err == nil:
		c.cfg.Logger.Info("connected", "path", t.String(), "controller", t.madeName)
		c.count(&c.stats.Connects)
		t.postpone() // in case it does not last
	case ctx.Err() != nil:
	case errors.Is(err, syscall.EALREADY) && (t.failures == 0 || t.duplicate):
		t.postpone() // Another program connected first, and the next scan adopts its connection.
	default:
		c.fail(t, fmt.Errorf("host: connecting %v: %w", t.Path, err))
	}
}

// prune disconnects k, unless it is protected or one of its devices is in use.
func (c *Connector) prune(k kernelController) error {
	if err := removable(c.view.kernel, []kernelController{k}, false); err != nil {
		return err
	}
	return c.view.kernel.disconnect(k)
}

// maintain applies t's options to its connection, as far as a connection can change.
func (c *Connector) maintain(t *target) error {
	if t.conn == nil || !t.allowed {
		return nil
	}
	if t.keysErr != nil {
		return t.keysErr
	}
	rotated, err := update(c.view.kernel, *t.conn, t.options, t.conn.serial != t.made && t.conn.serial != t.updated)
	if err == nil {
		t.updated = t.conn.serial
	}
	if rotated && err == nil {
		c.cfg.Logger.Info("secret rotated", "path", t.String(), "controller", t.conn.name)
	}
	return err
}

func (c *Connector) connect(ctx context.Context, t *target) (err error) {
	if err := cmp.Or(t.keysErr, t.options.permits(t.Entry)); err != nil {
		return err
	}
	k, id, o, duplicate := c.view.kernel, t.ID(), t.options, t.duplicate
	t.madeName, err = wait.Abandonable(ctx, closeGrace,
		func() (string, error) { return connectPath(k, c.view.Host(), id.place, o, duplicate) },
		func(name string) {
			if _, err := confirm(k, name, id.place); err != nil {
				c.cfg.Logger.Warn("connector", "path", id.String(), "err", err)
			}
		})
	c.unscanned[id.place] = err == nil
	// An older kernel treats two connections that differ only in their links as duplicates.
	// If the next scan finds no connection on this link, that was the cause.
	t.duplicate = errors.Is(err, syscall.EALREADY) && t.Link != ""
	return err
}

// rejectMisnamed ends the connection just made for t if it leads to another subsystem. The
// kernel uses the NQN in the Identify data. It does not compare that with the NQN that it
// asked for, which is the one that the policy allowed.
func (c *Connector) rejectMisnamed(t *target, name string) {
	asked := t.ID()
	for at, controllers := range c.controllers {
		i := slices.IndexFunc(controllers, func(k kernelController) bool { return k.name == name })
		if i < 0 || at.nqn == asked.nqn || at.endpoint != asked.unzoned().endpoint {
			continue
		}
		err := fmt.Errorf("host: connecting %v: the target calls itself %q", t.Path, at.nqn)
		if other := c.targets[PathID{place{at.nqn, asked.endpoint}, t.Link}]; other == nil || !other.listed || !other.allowed {
			if failure := c.view.kernel.disconnect(controllers[i]); failure != nil {
				err = fmt.Errorf("%w, and disconnecting %s failed: %w", err, name, failure)
			}
		}
		c.fail(t, err)
		t.retry = time.Now().Add(misnamedRetry)
	}
}

func (t *target) postpone() {
	t.failures++
	pause := backoff(t.failures)
	if t.conn == nil && t.keysErr == nil && t.options.keyed() {
		pause = wait.Jitter(keyedRetry.After(t.failures))
	}
	t.retry = time.Now().Add(pause)
}

func (c *Connector) fail(t *target, err error) {
	t.postpone()
	c.count(&c.stats.Failures)
	c.raise(t, err)
}

func (c *Connector) raise(t *target, err error) {
	if c.conns.raise(subject{topic: pathFault, path: t.ID()}, err) {
		c.cfg.Logger.Warn("connector", "err", err)
	}
}
