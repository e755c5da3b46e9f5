package target

import (
	"errors"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

func (c *controller) property(cmd command) reply {
	p, value, ok := cmd.Property()
	if set := cmd.IsFabrics(nvme.FabricsPropertySet); !ok || set && p != nvme.PropCC {
		return failure(nvme.StatusInvalidField)
	} else if set {
		return c.configure(nvme.CC(value))
	}
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	switch p {
	case nvme.PropCAP:
		return reply{result: uint64(nvme.NewCAP(c.maxDepth(), 15*time.Second))}
	case nvme.PropVS:
		return reply{result: version}
	case nvme.PropCC:
		return reply{result: uint64(c.cc)}
	case nvme.PropCSTS:
		return reply{result: uint64(c.status())}
	}
	return failure(nvme.StatusInvalidField)
}

// status returns CSTS. A host that sees a complete shutdown takes its data for
// safe, so a failed flush shows as a fatal status instead. It needs srv.mu.
func (c *controller) status() nvme.CSTS {
	if c.unflushed {
		return c.cc.Status()&^nvme.CSTSShutdownDone | nvme.CSTSFatal
	}
	return c.cc.Status()
}

func (c *controller) maxDepth() int {
	if c.isDiscovery() {
		return adminDepth
	}
	return c.srv.cfg.QueueDepth
}

var errReset = errors.New("the host reset its controller or shut it down")

// configure writes CC. A reset (§3.7.2) or a shutdown (§3.6.2) is over when it
// returns, so CSTS never shows one in progress.
func (c *controller) configure(cc nvme.CC) reply {
	const commandSetAndPage = 0x7f << 4 // CSS and MPS: only 0 is supported
	if cc.Enabled() && cc&commandSetAndPage != 0 {
		return failure(nvme.StatusInvalidField)
	}
	srv := c.srv
	srv.mu.Lock()
	old := c.cc
	c.cc, c.unflushed = cc, c.unflushed && cc.Shutdown()
	reset := old.Enabled() && !cc.Enabled()
	var requests []command
	if reset {
		requests = c.events.requests
		c.events, c.granted = events{}, 0
	}
	if cc.Enabled() && !old.Enabled() && !c.isDiscovery() {
		c.expectQueues()
	}
	srv.mu.Unlock()

	shutdown := cc.Shutdown() && !old.Shutdown()
	if reset || shutdown {
		c.quiesce()
	}
	for _, cmd := range requests {
		_ = cmd.respond(reply{status: nvme.StatusAbortQueueDeleted}) // a dead queue shows in the next response
	}
	if shutdown && !c.isDiscovery() {
		if err := c.sub.flushAll(c.admin.ctx); err != nil && c.admin.ctx.Err() == nil {
			c.sub.log.Error("flush at shutdown failed", "controller", c.id, "error", err)
			srv.mu.Lock()
			defer srv.mu.Unlock()
			c.unflushed = true
		}
	}
	return reply{}
}
