package target

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A subsystem is a set of controllers with distinct identifiers.
type subsystem struct {
	controllers       map[uint16]*controller
	first, last, next uint16
}

func newSubsystem(first, last uint16) subsystem {
	return subsystem{make(map[uint16]*controller), first, last, first}
}

// add gives c an identifier, if there is room. Identifiers go round, so that a
// late Connect for a controller that has gone does not find a new one.
func (s *subsystem) add(c *controller, limit int) bool {
	if len(s.controllers) >= min(limit, int(s.last-s.first)+1) {
		return false
	}
	for c.id == 0 || s.controllers[c.id] != nil {
		c.id = s.next
		if s.next++; s.next > s.last {
			s.next = s.first
		}
	}
	s.controllers[c.id] = c
	return true
}

// remove frees the identifier of c, unless another has it by now.
func (s *subsystem) remove(c *controller) {
	if s.controllers[c.id] == c {
		delete(s.controllers, c.id)
	}
}

// A controller is the association of a host with a subsystem. It lasts as long
// as its admin queue.
type controller struct {
	t         *Target
	admin     *queue
	id        uint16
	host      fabrics.Host
	discovery bool
	wake      chan struct{} // for deliverEvents

	// Guarded by t.mu.
	open      bool // its host has given the proof that is asked of it
	proof     fabrics.Proof
	cc        nvme.CC
	unflushed bool // the flush of the shutdown failed
	keepAlive time.Duration
	queues    map[uint16]*queue
	granted   int // I/O queues; 0 until the host asks
	events    events
	cause     error // why it ended
}

func newController(admin *queue, data nvme.ConnectData, keepAlive time.Duration) *controller {
	return &controller{
		t:         admin.t,
		admin:     admin,
		host:      data.Host,
		discovery: data.Subsystem == fabrics.DiscoveryNQN,
		wake:      make(chan struct{}, 1),
		keepAlive: keepAlive,
		queues:    make(map[uint16]*queue),
	}
}

func (c *controller) subsystem() *subsystem {
	if c.discovery {
		return &c.t.discovery
	}
	return &c.t.io
}

// ready reports whether c takes commands other than Fabrics ones. It needs t.mu.
func (c *controller) ready() bool { return c.cc.Enabled() && !c.cc.Shutdown() }

// queueLimit returns the highest I/O queue that c may have. It needs t.mu.
func (c *controller) queueLimit() int { return cmp.Or(c.granted, c.t.cfg.MaxQueues) }

// detach removes a queue that has closed. The admin queue takes c with it.
func (c *controller) detach(q *queue) {
	t := c.t
	t.mu.Lock()
	if c.queues[q.id] == q {
		delete(c.queues, q.id)
	}
	queues := slices.Collect(maps.Values(c.queues))
	t.mu.Unlock()
	if q != c.admin {
		return
	}

	cause := context.Cause(q.ctx)
	disconnect(queues, cause)
	t.mu.Lock()
	defer t.mu.Unlock()
	c.subsystem().remove(c)
	if !c.cc.Shutdown() {
		c.cause = cause
	}
	if c.open && !c.discovery {
		t.log.Info("host disconnected", "host", c.host.NQN, "controller", c.id, "error", c.cause)
		t.changed.Notify()
	}
}

// quiesce closes the I/O queues, of which c can gain no more, and waits until
// the drives are done with their commands.
func (c *controller) quiesce() {
	c.t.mu.Lock()
	queues := slices.Collect(maps.Values(c.queues))
	c.t.mu.Unlock()
	disconnect(queues, errReset)
	for _, q := range queues {
		select {
		case <-q.ended:
		case <-c.admin.ctx.Done(): // the host gets no response
		}
	}
}
