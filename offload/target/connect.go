package target

import (
	"fmt"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A refusal is the answer to a bad first command, with the reason for the log.
type refusal struct {
	reply
	reason string
}

func (r *refusal) Error() string { return r.reason }

func refusef(r reply, format string, args ...any) *refusal {
	return &refusal{r, fmt.Sprintf(format, args...)}
}

// badField points the host at a field of its Connect.
func badField(f nvme.ConnectField) reply {
	return reply{uint64(f), nvme.StatusConnectParameters | nvme.DNR}
}

// noController refuses an I/O queue whose controller has ended. That may happen while a
// host reconnects, and Do Not Retry would make Linux delete its disks.
func noController(id uint16) *refusal {
	return refusef(reply{uint64(nvme.ConnectFieldControllerID), nvme.StatusConnectParameters}, "no controller %#x", id)
}

// connect finds or makes the controller of a Connect command (§6.3). It also returns
// the bits of the result that demand authentication.
func (q *queue) connect(cmd command) (c *controller, demands uint64, _ *refusal) {
	data, refusal := q.parseConnect(cmd)
	if refusal != nil {
		return nil, 0, refusal
	}
	request := inband.Request{Host: data.Host.NQN, Subsystem: data.Subsystem}
	q.srv.mu.Lock()
	switch s := q.srv.lookup(data.Subsystem); {
	case q.srv.ctx.Err() != nil: // the subsystem may be back after a restart
		refusal = refusef(reply{status: nvme.StatusConnectBusy}, "the server is closing")
	case s == nil && (data.Subsystem != fabrics.DiscoveryNQN || q.id != 0):
		refusal = refusef(badField(nvme.ConnectFieldSubsystem), "no subsystem %q for queue %d", data.Subsystem, q.id)
	case q.id == 0:
		c, refusal = q.connectAdmin(s, cmd.Connect(), data)
	default:
		c, refusal = q.connectIO(s, data)
	}
	if refusal == nil {
		request.KeepAlive, request.Insist, request.Credentials = c.keepAlive, c.proof.Authenticated(), c.credentials()
		if q.controller, q.sub = c, c.sub; q.sub != nil {
			q.sub.queues[q] = true
			q.sub.serving.Add(1)
		}
	}
	q.srv.mu.Unlock()
	if refusal != nil {
		return nil, 0, refusal
	}
	demands, status, err := q.auth.Connect(q.ctx, request)
	if err != nil {
		return c, 0, refusef(reply{status: status}, "%v", err)
	}
	return c, demands, nil
}

func (q *queue) parseConnect(cmd command) (data nvme.ConnectData, _ *refusal) {
	if !cmd.IsFabrics(nvme.FabricsConnect) {
		return data, refusef(failure(nvme.StatusSequence), "opcode %#x came before Connect", cmd.Opcode())
	}
	fields := cmd.Connect()
	if fields.Format != 0 {
		return data, refusef(failure(nvme.StatusConnectFormat), "Connect has format %d", fields.Format)
	}
	var b [nvme.ConnectDataSize]byte
	if r := cmd.fetch(b[:]); !r.status.OK() {
		return data, refusef(r, "the data of Connect: %v", r.status)
	}
	data = nvme.ParseConnectData(&b)
	if _, err := fabrics.ParseNQN(string(data.Host.NQN)); err != nil {
		return data, refusef(badField(nvme.ConnectFieldHostNQN), "the host's name: %v", err)
	}
	switch {
	case fields.QID != q.id:
		return data, refusef(badField(nvme.ConnectFieldQID), "Connect for queue %d came on queue %d", fields.QID, q.id)
	case fields.SQSize == 0 || int(fields.SQSize) >= q.depth:
		return data, refusef(badField(nvme.ConnectFieldSQSize), "Connect for %d entries came on a queue of %d", int(fields.SQSize)+1, q.depth)
	}
	return data, nil
}

// connectAdmin makes a controller of s, or for discovery if that is nil. It needs srv.mu.
func (q *queue) connectAdmin(s *Subsystem, fields nvme.Connect, data nvme.ConnectData) (*controller, *refusal) {
	srv := q.srv
	c := newController(q, s, data.Host, fields.KeepAlive)
	switch {
	case data.ControllerID != nvme.DynamicController:
		return nil, refusef(badField(nvme.ConnectFieldControllerID), "controller %#x was asked for, but all are dynamic", data.ControllerID)
	case s != nil && !s.allows(c.host.NQN):
		return nil, refusef(failure(nvme.StatusConnectHost), "host %q is not allowed", c.host.NQN)
	case !c.acceptsKeepAlive(fields.KeepAlive):
		return nil, refusef(failure(nvme.StatusKeepAliveInvalid),
			"host %q asks for a keep-alive timeout of %v, outside 1ms to %v (MaxKeepAlive)", c.host.NQN, fields.KeepAlive, srv.cfg.MaxKeepAlive)
	}
	if refusal := c.checkRoom(); refusal != nil {
		return nil, refusal
	}
	for table := c.table(); !table.add(c, srv.cfg.MaxControllers); {
		victim := srv.evict(q, func(other *queue) bool {
			return other.id == 0 && other.controller != nil && other.controller.table() == table
		})
		if victim == nil {
			return nil, c.refuseBusy(errorf(syscall.ENOMEM, "there are %d controllers, and no room for another (MaxControllers)", len(table.controllers)))
		}
		table.remove(victim.controller)
	}
	if s != nil {
		s.controllers[c] = true
	}
	return c, nil
}

// checkRoom refuses a controller that could not have a single I/O queue. Now the host
// can be given a status, whereas the queue itself could only be rejected. It needs srv.mu.
func (c *controller) checkRoom() *refusal {
	if c.sub != nil && c.sub.freeQueues(c) < 1 {
		return c.refuseBusy(errorf(syscall.ENOMEM, "the subsystem's %d I/O queues are taken (SRQ.MaxQPs)", c.srv.cfg.SRQ.MaxQPs))
	}
	return nil
}

// refuseBusy tells the owner that there is no room for c, and returns Controller
// Busy, which lets the host try again. It needs srv.mu.
func (c *controller) refuseBusy(why error) *refusal {
	event := c.event(HostRefused)
	event.ControllerID, event.Err = 0, why
	c.srv.reportRefusal(event)
	return refusef(reply{status: nvme.StatusConnectBusy}, "%v", why)
}

// connectIO finds the controller of an I/O queue. It needs srv.mu.
func (q *queue) connectIO(s *Subsystem, data nvme.ConnectData) (*controller, *refusal) {
	c := q.srv.io.controllers[data.ControllerID]
	switch {
	case c == nil || c.sub != s:
		return nil, noController(data.ControllerID)
	case q.named && q.srq != s.srq:
		return nil, refusef(badField(nvme.ConnectFieldControllerID), "the request for the queue named a controller other than %#x", c.id)
	case data.Host.NQN != c.host.NQN:
		return nil, refusef(badField(nvme.ConnectFieldHostNQN), "controller %#x is not that of host %q", c.id, data.Host.NQN)
	case data.Host.ID != c.host.ID && !data.Host.ID.IsZero():
		return nil, refusef(badField(nvme.ConnectFieldHostID), "controller %#x is not that of host %v", c.id, data.Host.ID)
	}
	return c, c.checkQueue(q.id)
}

// checkQueue refuses an I/O queue that c cannot take now (§3.3.2.2). It needs srv.mu.
func (c *controller) checkQueue(id uint16) *refusal {
	switch {
	case c.admin.ctx.Err() != nil:
		return noController(c.id)
	case !c.ready():
		return refusef(badField(nvme.ConnectFieldControllerID), "controller %#x is not enabled", c.id)
	case int(id) > c.queueLimit():
		return refusef(badField(nvme.ConnectFieldQID), "controller %#x was not granted queue %d", c.id, id)
	case c.queues[id] != nil:
		return refusef(failure(nvme.StatusSequence), "controller %#x has queue %d already", c.id, id)
	}
	return nil
}
