package target

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

const (
	// keepAliveStep is the granularity of the keep-alive timer (KAS), and how
	// late a host may be.
	keepAliveStep = time.Second
	// discoveryIdle limits a discovery connection that has no keep-alive.
	discoveryIdle = 2 * time.Minute
)

var errKeepAlive = fmt.Errorf("the keep-alive timer expired: %w", os.ErrDeadlineExceeded)

// serveAdmin answers the admin queue until it ends, and returns why it did.
func (c *controller) serveAdmin() error {
	q := c.admin
	c.srv.serving.Go(c.deliverEvents)
	timer := time.AfterFunc(c.silenceLimit(), func() { q.cancel(errKeepAlive) })
	defer timer.Stop()
	for {
		cmd, err := q.receive()
		if err != nil {
			return err
		}
		c.srv.adminCommands.Add(1)
		limit := c.silenceLimit() // any command shows that the host lives
		if cmd.IsFabrics(nvme.FabricsPropertySet) {
			// In a reset or a shutdown the host waits for the drives, first to
			// finish its commands and then to flush, and sends no Keep Alive (§3.9).
			limit += 2 * c.srv.cfg.Timeout
		}
		if cmd.IsAuth() {
			limit += connectTimeout // for the hook, and the wait for a processor
		}
		timer.Reset(limit)
		r, held := c.execute(cmd)
		if held {
			timer.Reset(c.silenceLimit())
			continue
		}
		if q.ctx.Err() != nil {
			return context.Cause(q.ctx) // the command may have been cut short
		}
		timer.Reset(c.silenceLimit()) // the command may have set it
		if err := cmd.respond(r); err != nil {
			return err
		}
	}
}

// silenceLimit returns the Keep Alive Timeout plus a grace period (§3.9).
func (c *controller) silenceLimit() time.Duration {
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	if c.keepAlive == 0 {
		return discoveryIdle
	}
	if c.heldBack > 0 { // a host may send no Keep Alive before it has its queues
		return c.keepAlive + keepAliveStep + maxConnectWait
	}
	return c.keepAlive + keepAliveStep
}

// acceptsKeepAlive reports whether the host may have that timeout. RDMA does not
// notice an idle host that has vanished, so an I/O controller needs the timer (§3.9).
func (c *controller) acceptsKeepAlive(timeout time.Duration) bool {
	return timeout <= c.srv.cfg.MaxKeepAlive && (timeout > 0 || c.isDiscovery())
}

// execute runs an admin command, or holds it to be answered later.
func (c *controller) execute(cmd command) (r reply, held bool) {
	if r, answered := c.admin.screen(c, cmd); answered {
		return r, false
	}
	c.srv.mu.Lock()
	ready := c.ready()
	c.srv.mu.Unlock()
	switch op := cmd.Opcode(); {
	case cmd.fused():
		r = failure(nvme.StatusInvalidField)
	case cmd.IsFabrics(nvme.FabricsPropertyGet), cmd.IsFabrics(nvme.FabricsPropertySet):
		r = c.property(cmd)
	case cmd.IsFabrics(nvme.FabricsConnect), !ready && op != nvme.OpFabrics:
		r = failure(nvme.StatusSequence)
	case op == nvme.OpKeepAlive:
	case op == nvme.OpIdentify:
		r = c.identify(cmd)
	case op == nvme.OpGetLogPage:
		r = c.getLog(cmd)
	case op == nvme.OpGetFeatures:
		r = c.getFeature(cmd)
	case op == nvme.OpSetFeatures:
		r, held = c.setFeature(cmd)
	case op == nvme.OpAbort:
		r.result = 1 // not aborted: an offloaded command is out of reach
	case op == nvme.OpAsyncEvent:
		if held = c.hold(cmd); !held {
			r = failure(nvme.StatusEventLimit)
		}
	default:
		r = failure(nvme.StatusInvalidOpcode)
	}
	return r, held
}
