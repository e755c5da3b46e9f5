package target

import (
	"errors"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// authenticate answers commands until q's host has proved its name. The queue is
// not offloaded yet, so all of them come here.
func (q *queue) authenticate(c *controller) error {
	for !q.auth.Gate().OK() {
		cmd, err := q.receive()
		if err != nil {
			return err
		}
		q.t.adminCommands.Add(1)
		r, _ := q.screen(c, cmd)
		if q.auth.Gate().OK() {
			if refusal := q.open(c); refusal != nil {
				return errors.Join(refusal, cmd.respond(failure(nvme.StatusOperationDenied)))
			}
		}
		if err := cmd.respond(r); err != nil {
			return err
		}
	}
	return nil
}

// screen answers cmd if it is a command of authentication, or may not run for want
// of that (§8.3.4.1).
func (q *queue) screen(c *controller, cmd command) (r reply, answered bool) {
	if !cmd.IsAuth() || q.t.cfg.Credentials == nil {
		status := q.auth.Gate()
		return reply{status: status}, !status.OK()
	}
	n, ok := cmd.AuthLen()
	if !ok || cmd.fused() {
		return failure(nvme.StatusInvalidField), true
	}
	data := make([]byte, n)
	if cmd.ToController() {
		if r := cmd.fetch(data); !r.status.OK() {
			return r, true
		}
	} else if cmd.raw.DataLen() != n {
		return failure(nvme.StatusSGLLength), true
	}
	status, err := q.auth.Execute(q.ctx, cmd.SQE, data)
	if err != nil && q.ctx.Err() == nil {
		q.t.log.Warn("host not authenticated", "remote", q.qp.RemoteAddr(), "queue", q.id, "error", err)
	}
	if q.id == 0 {
		q.t.mu.Lock()
		c.proof = q.auth.Proof()
		q.t.mu.Unlock()
	} else if !q.auth.Gate().OK() {
		if err := q.qp.DisableOffload(); err != nil {
			q.cancel(err)
		}
	}
	if !status.OK() || cmd.ToController() {
		return reply{status: status}, true
	}
	return cmd.send(data), true
}

// open puts q in service, once its host has given all the proof that is asked of
// it. Only then does an I/O queue take its place in c, so that an impostor cannot
// hold that place. The host may send I/O as soon as it has the response to its last
// command, so this comes first.
func (q *queue) open(c *controller) *refusal {
	if refusal := q.join(c); refusal != nil || q.id == 0 {
		return refusal
	}
	if err := q.qp.EnableOffload(); err != nil {
		return refusef(failure(nvme.StatusInternal), "%v", err)
	}
	return nil
}

func (q *queue) join(c *controller) *refusal {
	t := q.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if q.ctx.Err() != nil { // it may have been evicted
		return refusef(reply{status: nvme.StatusConnectBusy}, "the queue is closed")
	}
	if q.id != 0 {
		if refusal := c.checkQueue(q.id); refusal != nil {
			return refusal
		}
		c.queues[q.id] = q
	} else if c.open = true; !c.discovery {
		t.log.Info("host connected", "host", c.host.NQN, "remote", q.qp.RemoteAddr(), "controller", c.id, "authenticated", c.proof.Authenticated())
		t.changed.Notify()
	}
	t.settle(q)
	return nil
}

// settle takes q off the list of unfinished queues. It needs t.mu.
func (t *Target) settle(q *queue) {
	t.unfinished = slices.DeleteFunc(t.unfinished, func(other *queue) bool { return other == q })
}

// evict closes one of the unfinished queues that hold what newcomer needs, so that
// such queues cannot keep a host out. It returns that queue, or nil if none has a
// weaker claim than newcomer. It needs t.mu.
func (t *Target) evict(newcomer *queue, holds func(*queue) bool) *queue {
	var rivals []*queue
	var claims []*inband.Queue
	for _, q := range t.unfinished {
		if q != newcomer && holds(q) {
			rivals, claims = append(rivals, q), append(claims, q.auth)
		}
	}
	i := t.guard.Weakest(append(claims, newcomer.auth))
	if i == len(rivals) {
		return nil
	}
	t.settle(rivals[i])
	rivals[i].cancel(inband.ErrEvicted)
	return rivals[i]
}
