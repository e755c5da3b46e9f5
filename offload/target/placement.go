package target

import (
	"context"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// This file chooses the SRQ of an I/O queue. A queue pair is created on its SRQ and
// cannot move, but its subsystem is named only by the Connect command that comes
// over it. The choice never decides what a queue can reach: offload is enabled only
// if Connect names the subsystem that owns the SRQ (see [Subsystem.updateOffload]).
//
// Most hosts name the controller in their connection request, and no two
// controllers of a server have the same identifier. For other hosts the server
// infers it from their address. Such a host asks for its number of queues and then
// connects them in order, so the controllers of one address get that answer one at
// a time, and the queues that follow belong to the one that got it last.

const (
	// queueInterval is how long a controller stays the one that is connecting, after
	// the answer and after each of its queues.
	queueInterval = 3 * time.Second
	// maxConnectWait is how long the answer may be held back. Linux waits a minute.
	maxConnectWait = 30 * time.Second
)

// An origin is an address that has I/O controllers. srv.mu guards it.
type origin struct {
	controllers []*controller // the one that became ready last comes last
	named       bool          // its last request named a controller

	lock       wait.Mutex // held for connecting
	connecting *controller
	timer      *time.Timer // ends connecting
}

func (c *controller) remote() netip.Addr { return c.admin.qp.RemoteAddr().Addr() }

// expectQueues notes that c is the likeliest to connect I/O queues from its address.
// It needs srv.mu.
func (c *controller) expectQueues() *origin {
	o := c.srv.origins[c.remote()]
	if o == nil {
		o = new(origin)
		c.srv.origins[c.remote()] = o
	}
	o.controllers = append(without(o.controllers, c), c)
	return o
}

// leaveOrigin needs srv.mu.
func (c *controller) leaveOrigin() {
	o := c.srv.origins[c.remote()]
	if o == nil {
		return
	}
	o.doneConnecting(c)
	if o.controllers = without(o.controllers, c); len(o.controllers) == 0 {
		delete(c.srv.origins, c.remote())
	}
}

// answerInOrder sends r, which grants c its queues, once no other controller of its
// address is connecting any. It reports false if the answer need not wait. It needs srv.mu.
func (c *controller) answerInOrder(cmd command, r reply) bool {
	srv, o := c.srv, c.expectQueues()
	if srv.sole != nil || o.named {
		return false
	}
	c.heldBack++
	srv.serving.Go(func() {
		ctx, cancel := context.WithTimeout(c.admin.ctx, maxConnectWait)
		defer cancel()
		locked := o.lock.Lock(ctx) == nil
		srv.mu.Lock()
		c.heldBack--
		switch {
		case !locked:
		case c.admin.ctx.Err() != nil:
			o.lock.Unlock()
		default:
			c.expectQueues()
			o.connecting = c
			o.timer = time.AfterFunc(queueInterval, func() {
				srv.mu.Lock()
				defer srv.mu.Unlock()
				o.doneConnecting(c)
			})
		}
		srv.mu.Unlock()
		_ = cmd.respond(r) // serveAdmin sees a dead queue too
	})
	return true
}

// queueOpened lets the next controller go on once c has all its queues. Counting
// requests would not do: those of a controller that came late would end the time of the
// next one early, whose own would do the same, and so on. It needs srv.mu.
func (c *controller) queueOpened() {
	switch o := c.srv.origins[c.remote()]; {
	case o == nil || o.connecting != c:
	case len(c.queues) < c.granted:
		o.timer.Reset(queueInterval)
	default:
		o.doneConnecting(c)
	}
}

func (o *origin) doneConnecting(c *controller) {
	if o.connecting == c {
		o.connecting = nil
		o.timer.Stop()
		o.lock.Unlock()
	}
}

// place returns the subsystem that an I/O queue is most likely for, which is not
// idle, or nil if there is none. It needs srv.mu.
func (srv *Server) place(req nvme.RDMARequest, remote netip.Addr) *Subsystem {
	if srv.sole != nil {
		return srv.sole
	}
	o := srv.origins[remote]
	if o != nil {
		o.named = req.ControllerID != 0
	}
	if req.ControllerID != 0 {
		c := srv.io.controllers[req.ControllerID]
		if c == nil || !c.open {
			return nil
		}
		if o != nil {
			o.doneConnecting(c)
		}
		return c.sub
	}
	if o == nil {
		return nil
	}
	if c := o.connecting; c != nil && c.queues[req.QID] == nil {
		o.timer.Reset(queueInterval)
		return c.sub
	}
	for i := len(o.controllers) - 1; i > 0; i-- {
		if c := o.controllers[i]; c.heldBack == 0 && c.checkQueue(req.QID) == nil {
			return c.sub
		}
	}
	return o.controllers[0].sub
}

// updateOffload enables offload on each I/O queue of s that may have it now, and
// disables it on the others, whose commands the server then runs itself. It needs srv.mu.
func (s *Subsystem) updateOffload() {
	paused := s.offloadPaused()
	for q := range s.queues {
		if err := q.setOffload(q.mayOffload && q.srq == s.srq && !paused); err != nil {
			q.cancel(err)
		}
	}
}

// offloadPaused reports whether the server must see every command of s. It needs srv.mu.
func (s *Subsystem) offloadPaused() bool {
	return s.hasAbandonedWrite() || !s.srv.canDivert && s.hasInaccessibleGroup()
}

// setOffload needs srv.mu.
func (q *queue) setOffload(on bool) error {
	if on == q.offloaded || q.ctx.Err() != nil {
		return nil
	}
	q.offloaded = on
	if on {
		return q.qp.EnableOffload()
	}
	return q.qp.DisableOffload()
}
