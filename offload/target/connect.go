package target

import (
	"fmt"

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

// connect checks a Connect command (§6.3) and gives q to a controller.
func (q *queue) connect(cmd command) (*controller, *refusal) {
	if !cmd.IsFabrics(nvme.FabricsConnect) {
		return nil, refusef(failure(nvme.StatusSequence), "opcode %#x came before Connect", cmd.Opcode())
	}
	fields := cmd.Connect()
	if fields.Format != 0 {
		return nil, refusef(failure(nvme.StatusConnectFormat), "Connect has format %d", fields.Format)
	}
	var b [nvme.ConnectDataSize]byte
	if r := cmd.fetch(b[:]); !r.status.OK() {
		return nil, refusef(r, "the data of Connect: %v", r.status)
	}
	data := nvme.ParseConnectData(&b)
	if _, err := fabrics.ParseNQN(string(data.Host.NQN)); err != nil {
		return nil, refusef(badField(nvme.ConnectFieldHostNQN), "the host's name: %v", err)
	}
	switch {
	case fields.QID != q.id:
		return nil, refusef(badField(nvme.ConnectFieldQID), "Connect for queue %d came on queue %d", fields.QID, q.id)
	case fields.SQSize == 0 || int(fields.SQSize) >= q.depth:
		return nil, refusef(badField(nvme.ConnectFieldSQSize), "Connect for %d entries came on a queue of %d", int(fields.SQSize)+1, q.depth)
	case data.Subsystem != q.t.cfg.NQN && (data.Subsystem != fabrics.DiscoveryNQN || q.id != 0):
		return nil, refusef(badField(nvme.ConnectFieldSubsystem), "no subsystem %q for queue %d", data.Subsystem, q.id)
	case q.id == 0:
		return q.connectAdmin(fields, data)
	}
	c, refusal := q.connectIO(data)
	if refusal != nil {
		return nil, refusal
	}
	// The host may send I/O as soon as it has the response, so this comes first.
	if err := q.qp.EnableOffload(); err != nil {
		return c, refusef(failure(nvme.StatusInternal), "%v", err)
	}
	return c, nil
}

func (q *queue) connectAdmin(fields nvme.Connect, data nvme.ConnectData) (*controller, *refusal) {
	t := q.t
	t.mu.Lock()
	defer t.mu.Unlock()
	c := newController(q, data, fields.KeepAlive)
	switch {
	case data.ControllerID != nvme.DynamicController:
		return nil, refusef(badField(nvme.ConnectFieldControllerID), "controller %#x was asked for, but all are dynamic", data.ControllerID)
	case !c.discovery && !t.allowed(c.host.NQN):
		return nil, refusef(failure(nvme.StatusConnectHost), "host %q is not allowed", c.host.NQN)
	case !c.acceptsKeepAlive(fields.KeepAlive):
		return nil, refusef(failure(nvme.StatusKeepAliveInvalid),
			"host %q asks for a keep-alive timeout of %v, outside 1ms to %v (MaxKeepAlive)", c.host.NQN, fields.KeepAlive, t.cfg.MaxKeepAlive)
	case !c.subsystem().add(c, t.cfg.MaxControllers):
		return nil, refusef(reply{status: nvme.StatusConnectBusy}, "no room for another controller")
	}
	if !c.discovery {
		t.log.Info("host connected", "host", c.host.NQN, "remote", q.qp.RemoteAddr(), "controller", c.id)
		t.announce()
	}
	return c, nil
}

func (q *queue) connectIO(data nvme.ConnectData) (*controller, *refusal) {
	t := q.t
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.io.controllers[data.ControllerID]
	switch {
	case c == nil || c.admin.ctx.Err() != nil:
		return nil, refusef(badField(nvme.ConnectFieldControllerID), "no controller %#x", data.ControllerID)
	case data.Host.NQN != c.host.NQN:
		return nil, refusef(badField(nvme.ConnectFieldHostNQN), "controller %#x is not that of host %q", c.id, data.Host.NQN)
	case data.Host.ID != c.host.ID && !data.Host.ID.IsZero():
		return nil, refusef(badField(nvme.ConnectFieldHostID), "controller %#x is not that of host %v", c.id, data.Host.ID)
	case !c.ready():
		return nil, refusef(failure(nvme.StatusSequence), "controller %#x is not enabled", c.id)
	case int(q.id) > c.queueLimit():
		return nil, refusef(badField(nvme.ConnectFieldQID), "controller %#x was not granted queue %d", c.id, q.id)
	case c.queues[q.id] != nil:
		return nil, refusef(failure(nvme.StatusSequence), "controller %#x has queue %d already", c.id, q.id)
	}
	c.queues[q.id] = q
	return c, nil
}
