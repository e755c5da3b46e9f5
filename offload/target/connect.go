package target

import (
	"fmt"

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

// connect finds or makes the controller of a Connect command (§6.3). It also returns
// the bits of the result that demand authentication.
func (q *queue) connect(cmd command) (c *controller, demands uint64, _ *refusal) {
	data, refusal := q.parseConnect(cmd)
	if refusal != nil {
		return nil, 0, refusal
	}
	request := inband.Request{Host: data.Host.NQN, Subsystem: data.Subsystem, Credentials: q.t.cfg.Credentials}
	q.t.mu.Lock()
	if q.id == 0 {
		c, refusal = q.connectAdmin(cmd.Connect(), data)
	} else {
		c, refusal = q.connectIO(data)
	}
	if refusal == nil {
		request.KeepAlive, request.Insist = c.keepAlive, c.proof.Authenticated()
	}
	q.t.mu.Unlock()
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
	case data.Subsystem != q.t.cfg.NQN && (data.Subsystem != fabrics.DiscoveryNQN || q.id != 0):
		return data, refusef(badField(nvme.ConnectFieldSubsystem), "no subsystem %q for queue %d", data.Subsystem, q.id)
	}
	return data, nil
}

// connectAdmin makes a controller. It needs t.mu.
func (q *queue) connectAdmin(fields nvme.Connect, data nvme.ConnectData) (*controller, *refusal) {
	t := q.t
	c := newController(q, data, fields.KeepAlive)
	switch {
	case data.ControllerID != nvme.DynamicController:
		return nil, refusef(badField(nvme.ConnectFieldControllerID), "controller %#x was asked for, but all are dynamic", data.ControllerID)
	case !c.discovery && !t.allowed(c.host.NQN):
		return nil, refusef(failure(nvme.StatusConnectHost), "host %q is not allowed", c.host.NQN)
	case !c.acceptsKeepAlive(fields.KeepAlive):
		return nil, refusef(failure(nvme.StatusKeepAliveInvalid),
			"host %q asks for a keep-alive timeout of %v, outside 1ms to %v (MaxKeepAlive)", c.host.NQN, fields.KeepAlive, t.cfg.MaxKeepAlive)
	}
	for s := c.subsystem(); !s.add(c, t.cfg.MaxControllers); {
		victim := t.evict(q, func(other *queue) bool { return other.controller != nil && other.controller.subsystem() == s })
		if victim == nil {
			return nil, refusef(reply{status: nvme.StatusConnectBusy}, "no room for another controller")
		}
		s.remove(victim.controller)
	}
	q.controller = c
	return c, nil
}

// connectIO finds the controller of an I/O queue. It needs t.mu.
func (q *queue) connectIO(data nvme.ConnectData) (*controller, *refusal) {
	c := q.t.io.controllers[data.ControllerID]
	switch {
	case c == nil:
		return nil, refusef(badField(nvme.ConnectFieldControllerID), "no controller %#x", data.ControllerID)
	case data.Host.NQN != c.host.NQN:
		return nil, refusef(badField(nvme.ConnectFieldHostNQN), "controller %#x is not that of host %q", c.id, data.Host.NQN)
	case data.Host.ID != c.host.ID && !data.Host.ID.IsZero():
		return nil, refusef(badField(nvme.ConnectFieldHostID), "controller %#x is not that of host %v", c.id, data.Host.ID)
	}
	return c, c.checkQueue(q.id)
}

// checkQueue refuses an I/O queue that c cannot take now. It needs t.mu.
func (c *controller) checkQueue(id uint16) *refusal {
	switch {
	case c.admin.ctx.Err() != nil:
		return refusef(badField(nvme.ConnectFieldControllerID), "no controller %#x", c.id)
	case !c.ready():
		return refusef(failure(nvme.StatusSequence), "controller %#x is not enabled", c.id)
	case int(id) > c.queueLimit():
		return refusef(badField(nvme.ConnectFieldQID), "controller %#x was not granted queue %d", c.id, id)
	case c.queues[id] != nil:
		return refusef(failure(nvme.StatusSequence), "controller %#x has queue %d already", c.id, id)
	}
	return nil
}
