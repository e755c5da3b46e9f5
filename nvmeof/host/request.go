package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A request is work for the goroutine of a Connector.
type request struct {
	do   func()
	done chan struct{} // closed once a later scan has been reported
}

// ask runs do on the Connector's goroutine, and waits for the scan after it.
func (c *Connector) ask(ctx context.Context, do func()) error {
	r := request{do, make(chan struct{})}
	c.mu.Lock()
	c.requests = append(c.requests, r)
	c.mu.Unlock()
	c.wake.Notify()
	select {
	case <-r.done:
		return nil
	case <-c.stopped:
		return net.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

// serve runs the requests, and returns the channels to close after the next scan.
func (c *Connector) serve() (done []chan struct{}) {
	c.mu.Lock()
	requests := c.requests
	c.requests = nil
	c.mu.Unlock()
	for _, r := range requests {
		r.do()
		done = append(done, r.done)
	}
	return done
}

// Refresh asks the policy, the options and their hooks again, retries the failed paths at
// once, and calls [Rescan] for each connected subsystem. When it returns,
// [Connector.Connections] has the new sizes; new connections follow. It must not be called
// from the functions of the Connector's configuration.
func (c *Connector) Refresh(ctx context.Context) error {
	err := c.ask(ctx, func() {
		for _, t := range c.targets {
			t.asked, t.retry = time.Time{}, time.Time{}
		}
	})
	if err != nil {
		return err
	}
	var last fabrics.NQN
	for _, conn := range c.Connections() {
		if nqn := conn.Path.Entry.NQN; conn.Live && nqn != last {
			if failure := rescan(ctx, c.view.kernel, nqn); !errors.Is(failure, errNoLivePath) {
				err = cmp.Or(err, failure)
			}
			last = nqn
		}
	}
	return cmp.Or(c.ask(ctx, func() {}), err)
}

// Disconnect is [Detach] for the view's host, without force. Change the policy first:
// while it allows a listed path of the subsystem, which would be connected again, the
// error wraps [fabrics.ErrInvalid] and nothing is ended. It must not be called from
// the functions of the Connector's configuration.
func (c *Connector) Disconnect(ctx context.Context, nqn fabrics.NQN) error {
	var refusal error
	err := c.ask(ctx, func() {
		for id, t := range c.targets {
			if id.nqn != nqn || !t.listed {
				continue
			}
			if c.cfg.Allow(t.clone()) {
				refusal = fmt.Errorf("%w request: the policy still allows %v, so it would be connected again", fabrics.ErrInvalid, t.Path)
			} else {
				t.allowed = false
			}
		}
	})
	if err != nil {
		return err
	}
	if refusal != nil {
		return refusal
	}
	if err := detach(ctx, DetachConfig{NQN: nqn, Host: c.view.Host().NQN}, c.view.kernel); err != nil {
		return err
	}
	return c.ask(ctx, func() {})
}
