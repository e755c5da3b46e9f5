package target

import "github.com/nvmfkit/nvmfkit/internal/nvme"

const maxEventRequests = 4

// notices lists the asynchronous events, in the order in which they are reported.
var notices = []struct {
	event nvme.Event
	mask  nvme.EventMask
}{
	{nvme.EventNamespaces, nvme.MaskNamespaces},
	{nvme.EventANA, nvme.MaskANA},
	{nvme.EventDiscovery, nvme.MaskDiscovery},
}

// events is the state of a controller's asynchronous events. A reset clears it.
type events struct {
	requests   []command
	enabled    nvme.EventMask
	pending    nvme.EventMask  // a change has not been reported
	masked     nvme.EventMask  // one has, and the host has yet to read the log
	changed    map[uint32]bool // the Changed Namespace List
	anaChanges uint64          // the change count of the ANA log
}

// hold keeps an Asynchronous Event Request, if there is room.
func (c *controller) hold(cmd command) bool {
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	if len(c.events.requests) == maxEventRequests {
		return false
	}
	c.events.requests = append(c.events.requests, cmd)
	c.wakeDelivery()
	return true
}

// raise notes a change. It needs srv.mu.
func (c *controller) raise(mask nvme.EventMask) {
	c.events.pending |= mask
	c.wakeDelivery()
}

// clearEvent unmasks the event of a log that the host has read. It needs srv.mu.
func (c *controller) clearEvent(log nvme.LogID) {
	if log == nvme.LogChangedNamespaces {
		c.events.changed = nil
	}
	for _, n := range notices {
		if n.event.Log() == log {
			c.events.masked &^= n.mask
			c.wakeDelivery()
		}
	}
}

// namespaceChanged tells every host about a namespace. The ANA log changes too, but
// must not have an event of its own for that (§8.1.1.9). It needs srv.mu.
func (s *Subsystem) namespaceChanged(id uint32) {
	for c := range s.controllers {
		if c.events.changed == nil {
			c.events.changed = make(map[uint32]bool)
		}
		c.events.changed[id] = true
		c.events.anaChanges++
		c.raise(nvme.MaskNamespaces)
	}
}

func (c *controller) wakeDelivery() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// deliverEvents answers event requests, so that whoever makes a change never
// waits for a host.
func (c *controller) deliverEvents() {
	for {
		if cmd, event := c.takeRequest(); event != 0 {
			_ = cmd.respond(reply{result: uint64(event)}) // serveAdmin sees a dead queue too
			continue
		}
		select {
		case <-c.wake:
		case <-c.admin.ctx.Done():
			return
		}
	}
}

// takeRequest returns an event that is due and the request to answer with it, or 0.
func (c *controller) takeRequest() (command, nvme.Event) {
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	e := &c.events
	for _, n := range notices {
		if len(e.requests) > 0 && e.pending&e.enabled&^e.masked&n.mask != 0 {
			cmd := e.requests[0]
			e.requests, e.pending, e.masked = e.requests[1:], e.pending&^n.mask, e.masked|n.mask
			return cmd, n.event
		}
	}
	return command{}, 0
}
