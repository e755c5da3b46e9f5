package target

import "github.com/nvmfkit/nvmfkit/internal/nvme"

const maxEventRequests = 4

// events is the state of a controller's one kind of asynchronous event: that
// the namespaces changed, or for a discovery controller that the log did.
type events struct {
	enabled  nvme.EventMask
	requests []command
	pending  bool            // a change has not been reported
	masked   bool            // one has, and the host has yet to read the log
	changed  map[uint32]bool // the Changed Namespace List
}

// notice returns the controller's kind of event.
func (c *controller) notice() (nvme.Event, nvme.EventMask) {
	if c.discovery {
		return nvme.EventDiscovery, nvme.MaskDiscovery
	}
	return nvme.EventNamespaces, nvme.MaskNamespaces
}

// hold keeps an Asynchronous Event Request, if there is room.
func (c *controller) hold(cmd command) bool {
	c.t.mu.Lock()
	defer c.t.mu.Unlock()
	if len(c.events.requests) == maxEventRequests {
		return false
	}
	c.events.requests = append(c.events.requests, cmd)
	c.nudge()
	return true
}

// raise notes a change. It needs t.mu.
func (c *controller) raise() {
	c.events.pending = true
	c.nudge()
}

// namespaceChanged tells every host about a namespace. It needs t.mu.
func (t *Target) namespaceChanged(id uint32) {
	for _, c := range t.io.controllers {
		if c.events.changed == nil {
			c.events.changed = make(map[uint32]bool)
		}
		c.events.changed[id] = true
		c.raise()
	}
}

func (c *controller) nudge() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// deliverEvents answers event requests, so that whoever makes a change never
// waits for a host.
func (c *controller) deliverEvents() {
	event, mask := c.notice()
	for {
		select {
		case <-c.wake:
		case <-c.admin.ctx.Done():
			return
		}
		if cmd, ok := c.takeRequest(mask); ok {
			_ = cmd.respond(reply{result: uint64(event)}) // serveAdmin sees a dead queue too
		}
	}
}

// takeRequest returns a request to answer, if an event is due.
func (c *controller) takeRequest(mask nvme.EventMask) (command, bool) {
	c.t.mu.Lock()
	defer c.t.mu.Unlock()
	e := &c.events
	if !e.pending || e.masked || e.enabled&mask == 0 || len(e.requests) == 0 {
		return command{}, false
	}
	cmd := e.requests[0]
	e.requests, e.pending, e.masked = e.requests[1:], false, true
	return cmd, true
}
