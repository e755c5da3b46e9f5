package nvmetcp

import (
	"context"
	"errors"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

func keepAliveCommand() *command {
	return &command{name: "Keep Alive", sqe: nvme.NewSQE(nvme.OpKeepAlive)}
}

func eventRequest() *command {
	return &command{name: "Asynchronous Event Request", sqe: nvme.NewSQE(nvme.OpAsyncEvent)}
}

// probe posts cmd and then reads a property, which every controller answers. If
// the controller hangs up on cmd, that shows here, where the cause is known.
func (a *association) probe(ctx context.Context, cmd *command) (*command, error) {
	if err := a.post(cmd); err != nil {
		return nil, err
	}
	if _, err := a.do(ctx, getProperty(nvme.PropCSTS)); err != nil && !refused(err) {
		return nil, err
	}
	return cmd, nil
}

// enableEvents asks for the notices in steps. If that fails, it also returns the
// steps that may be the cause.
func (a *association) enableEvents(ctx context.Context, steps Steps) (Steps, error) {
	mask := nvme.MaskDiscovery
	if steps&StepHostEvents != 0 {
		mask |= nvme.MaskHostDiscovery
	}
	if _, err := a.do(ctx, &command{name: "Set Features", sqe: nvme.SetFeature(nvme.FeatureEvents, uint32(mask))}); err != nil {
		return steps, err
	}
	request, err := a.probe(ctx, eventRequest())
	if err == nil && request.refused() {
		_, err = a.collect(request, nil)
	}
	if err == nil {
		a.request = request
	}
	return StepEvents, err
}

// persist starts the keep-alives and the events of a.
func (c *Client) persist(a *association) {
	if a.heartbeat != nil {
		if a.heartbeat.refused() {
			c.giveUp(a, StepKeepAlive)
		}
		a.wg.Go(func() { c.keepAlive(a) })
	}
	if a.request != nil {
		a.wg.Go(func() { c.listen(a) })
	}
}

// giveUp records that a continues without a step that seemed to work during Dial.
func (c *Client) giveUp(a *association, step Steps) {
	if Steps(a.lacks.Or(uint32(step)))&step == 0 {
		c.history.fail(step, conclusive)
		c.changes.changed.Notify()
		c.cfg.Logger.Debug("discovery controller lacks steps", "without", a.lacking())
	}
}

// keepAlive sends Keep Alive commands whatever KAS says, because some controllers report no
// timer and still drop an idle host. If the controller ignores Keep Alive, it reads a
// property instead.
func (c *Client) keepAlive(a *association) {
	ticker := time.NewTicker(a.keepAlive / 2)
	defer ticker.Stop()
	for cmd := a.heartbeat; ; {
		switch err := a.awaitKeepAlive(cmd); {
		case errors.Is(err, nvme.StatusKeepAliveExpired) && cmd != a.heartbeat && a.lacking()&StepKeepAlive == 0:
			a.fail(err)
		case errors.Is(err, errOutstanding):
			cmd = nil
			c.giveUp(a, StepKeepAlive)
		case err == nil && cmd == a.heartbeat:
			c.history.succeed(StepKeepAlive, 0)
		}
		select {
		case <-a.ctx.Done():
			return
		case <-ticker.C:
		}
		if cmd != nil {
			if cmd = keepAliveCommand(); a.post(cmd) != nil {
				return
			}
		}
	}
}

// awaitKeepAlive waits for the answer to cmd, which may be nil. Halfway through the
// timeout it reads a property, so that a dead controller ends the connection and one
// that ignores only Keep Alive gives errOutstanding.
func (a *association) awaitKeepAlive(cmd *command) error {
	check := getProperty(nvme.PropCSTS)
	if cmd == nil {
		_, err := a.await(check)
		return err
	}
	deadline := time.NewTimer(a.timeout)
	defer deadline.Stop()
	_, err := a.collect(cmd, time.After(a.timeout/2))
	if errors.Is(err, errOutstanding) {
		check.timeout = a.timeout - a.timeout/2
		if _, err = a.await(check); err == nil || refused(err) {
			_, err = a.collect(cmd, deadline.C)
		}
	}
	return err
}

// listen keeps one Asynchronous Event Request outstanding. A prompt refusal means
// that the controller has no more events to give. A late one means that it is
// resetting, and ends the connection.
func (c *Client) listen(a *association) {
	for cmd := a.request; ; {
		start := time.Now()
		result, err := a.collect(cmd, nil)
		switch {
		case refused(err) && time.Since(start) < a.timeout:
			c.giveUp(a, StepEvents)
			return
		case err != nil:
			a.fail(err)
			return
		}
		for e, n := range notices {
			if uint16(result) == uint16(n.event) { // the type and information
				c.changes.add(notice(e))
			}
		}
		if cmd = eventRequest(); a.post(cmd) != nil {
			return
		}
	}
}
