package nvmetcp

import (
	"context"
	"errors"
	"fmt"
)

// adopt makes a the client's connection. The client ends with it, unless the call
// that is in progress then replaces it.
func (c *Client) adopt(a *association) {
	c.current.Store(a)
	c.persist(a)
	c.wg.Add(1)
	context.AfterFunc(a.ctx, func() {
		defer c.wg.Done()
		if c.calls.Lock(c.ctx) == nil {
			c.endWith(a)
			c.calls.Unlock()
		}
	})
}

// endWith ends the client if a is its connection and has ended.
func (c *Client) endWith(a *association) {
	if err := context.Cause(a.ctx); err != nil && c.current.Load() == a {
		c.cancel(err)
	}
}

// call runs [history.try] on the client's connection, and replaces the connection if a try
// ends it. Calls run one at a time, so that each failure can be attributed to the step that
// caused it.
func (c *Client) call(ctx context.Context, scope Steps, op func(context.Context, *association, Steps) (Steps, error)) error {
	if c.calls.Lock(ctx) != nil {
		return context.Cause(ctx)
	}
	defer c.calls.Unlock()
	if c.endWith(c.current.Load()); c.Err() != nil {
		return c.Err()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.ctx, func() { cancel(c.Err()) })()

	err := c.history.try(ctx, scope, func(without Steps) (Steps, error) {
		if lost := context.Cause(c.current.Load().ctx); lost != nil {
			if err := c.reconnect(ctx); err != nil {
				return 0, fmt.Errorf("%w (%w)", lost, err)
			}
			c.changes.interrupt()
		}
		used, err := op(ctx, c.current.Load(), without)
		if err != nil && c.Err() != nil { // The step did not cause Close.
			cancel(c.Err())
		}
		return used, err
	})
	c.endWith(c.current.Load())
	c.report()
	return err
}

// reconnect replaces the connection. If it fails, the old one stays.
func (c *Client) reconnect(ctx context.Context) error {
	c.mu.Lock()
	old, pinned := c.current.Load(), c.pinned
	c.mu.Unlock()
	if pinned {
		return errConnectionSpent
	}
	if old.ctx.Err() != nil {
		old.wg.Wait() // Its reader may be sending a termination request.
	}
	a, err := c.associate(ctx)
	if err != nil {
		return err
	}
	if a.info.NQN != old.info.NQN {
		err = errors.New("another controller has its address now")
	} else if weaker(a.proof, old.proof) {
		err = errors.New("the new connection has less proof than the old")
	} else if c.host != nil {
		err = a.register(ctx, *c.host, c.cfg.Role)
	}
	c.mu.Lock()
	if err == nil && (c.pinned || c.ctx.Err() != nil) {
		err = errConnectionSpent
	}
	if err == nil {
		c.adopt(a)
	}
	c.mu.Unlock()
	if err != nil {
		a.close()
		return err
	}
	old.close()
	return nil
}

// refused reports whether err is a controller's refusal of a command.
func refused(err error) bool { return errors.As(err, new(*StatusError)) }
