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

// A controllerTable is a set of controllers with distinct identifiers.
type controllerTable struct {
	controllers       map[uint16]*controller
	first, last, next uint16
}

func newControllerTable(first, last uint16) controllerTable {
	return controllerTable{make(map[uint16]*controller), first, last, first}
}

// add gives c an identifier, if there is room. Identifiers go round, so that a
// late Connect for a controller that has gone does not find a new one.
func (s *controllerTable) add(c *controller, limit int) bool {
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
func (s *controllerTable) remove(c *controller) {
	if s.controllers[c.id] == c {
		delete(s.controllers, c.id)
	}
}

// A controller is the association of a host with a subsystem. It lasts as long
// as its admin queue.
type controller struct {
	srv   *Server
	admin *queue
	id    uint16
	host  fabrics.Host
	sub   *Subsystem    // nil for a discovery controller
	wake  chan struct{} // for deliverEvents

	// Guarded by srv.mu.
	open      bool // its host has given the proof that is asked of it
	proof     fabrics.Proof
	cc        nvme.CC
	unflushed bool // the flush of the shutdown failed
	keepAlive time.Duration
	queues    map[uint16]*queue
	granted   int     // I/O queues; 0 until the host asks
	heldBack  int     // answers that wait in answerInOrder
	announced uint16  // the optional commands that the host has been told of
	listing   listing // of a discovery controller
	events    events
	cause     error // why it ended
}

func newController(admin *queue, s *Subsystem, host fabrics.Host, keepAlive time.Duration) *controller {
	return &controller{
		srv:       admin.srv,
		admin:     admin,
		host:      host,
		sub:       s,
		wake:      make(chan struct{}, 1),
		keepAlive: keepAlive,
		queues:    make(map[uint16]*queue),
	}
}

func (c *controller) isDiscovery() bool { return c.sub == nil }

func (c *controller) credentials() fabrics.CredentialsFunc {
	if c.isDiscovery() {
		return c.srv.cfg.Credentials
	}
	return c.sub.cfg.Credentials
}

func (c *controller) table() *controllerTable {
	if c.isDiscovery() {
		return &c.srv.discovery
	}
	return &c.srv.io
}

// ready reports whether c takes commands other than Fabrics ones. It needs srv.mu.
func (c *controller) ready() bool { return c.cc.Enabled() && !c.cc.Shutdown() }

// queueLimit returns the highest I/O queue that c may have. It needs srv.mu.
func (c *controller) queueLimit() int { return cmp.Or(c.granted, c.srv.cfg.MaxQueues) }

// detach removes a queue that has closed. The admin queue takes c with it.
func (c *controller) detach(q *queue) {
	srv := c.srv
	srv.mu.Lock()
	if c.queues[q.id] == q {
		delete(c.queues, q.id)
	}
	queues := slices.Collect(maps.Values(c.queues))
	srv.mu.Unlock()
	if q != c.admin {
		return
	}

	cause := context.Cause(q.ctx)
	disconnect(queues, cause)
	srv.mu.Lock()
	defer srv.mu.Unlock()
	c.table().remove(c)
	if !c.cc.Shutdown() {
		c.cause = cause
	}
	if c.isDiscovery() {
		return
	}
	delete(c.sub.controllers, c)
	c.leaveOrigin()
	if c.open {
		c.sub.log.Info("host disconnected", "host", c.host.NQN, "controller", c.id, "error", c.cause)
		srv.changed.Notify()
	}
}

// quiesce closes the I/O queues, of which c can gain no more, and waits until
// the drives are done with their commands.
func (c *controller) quiesce() {
	c.srv.mu.Lock()
	queues := slices.Collect(maps.Values(c.queues))
	c.srv.mu.Unlock()
	disconnect(queues, errReset)
	for _, q := range queues {
		select {
		case <-q.ended:
		case <-c.admin.ctx.Done(): // the host gets no response
		}
	}
}
