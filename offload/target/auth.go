package target

import (
	"time"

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
		q.srv.adminCommands.Add(1)
		r, _ := q.screen(c, cmd)
		if q.auth.Gate().OK() {
			if refusal := q.open(c); refusal != nil {
				q.deny(cmd, refusal)
				return refusal
			}
		}
		if err := cmd.respond(r); err != nil {
			return err
		}
	}
	return nil
}

// denialTime is how long a queue stays after [queue.deny].
const denialTime = time.Second

// deny fails cmd, the last command of an authentication, and all that follow it. The
// statuses of Connect do not apply, so only Do Not Retry is taken from why. Without that
// bit Linux repeats cmd at once, and on a closed queue it would wait a minute.
func (q *queue) deny(cmd command, why *refusal) {
	timer := time.AfterFunc(denialTime, func() { q.cancel(why) })
	defer timer.Stop()
	for cmd.respond(reply{status: nvme.StatusOperationDenied | why.status&nvme.DNR}) == nil {
		var err error
		if cmd, err = q.receive(); err != nil {
			return
		}
	}
}

// screen answers cmd if it is a command of authentication, or may not run for want
// of that (§8.3.4.1).
func (q *queue) screen(c *controller, cmd command) (r reply, answered bool) {
	if !cmd.IsAuth() || c.credentials() == nil {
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
		q.srv.log.Warn("host not authenticated", "remote", q.qp.RemoteAddr(), "queue", q.id, "error", err)
	}
	q.srv.mu.Lock()
	if q.id == 0 {
		c.proof = q.auth.Proof()
	} else if q.mayOffload && !q.auth.Gate().OK() {
		q.mayOffload = false
		q.sub.updateOffload()
	}
	q.srv.mu.Unlock()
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
	srv, s := q.srv, q.sub
	var err error
	if s != nil {
		err = s.use(q)
	}
	srv.mu.Lock()
	defer srv.mu.Unlock()
	switch {
	case q.ctx.Err() != nil: // it may have been evicted
		return refusef(reply{status: nvme.StatusConnectBusy}, "the queue is closed")
	case err != nil:
		return c.refuseBusy(errorf(err, "prepare the subsystem for its first host"))
	case s == nil:
		c.open = true
	case q.id == 0:
		if refusal := c.checkRoom(); refusal != nil {
			return refusal
		}
		c.open = true
		c.expectQueues()
		s.log.Info("host connected", "host", c.host.NQN, "remote", q.qp.RemoteAddr(), "controller", c.id, "authenticated", c.proof.Authenticated())
		srv.changed.Notify()
	default:
		if refusal := q.openIO(c); refusal != nil {
			return refusal
		}
	}
	srv.unfinished = without(srv.unfinished, q)
	return nil
}

// openIO needs srv.mu.
func (q *queue) openIO(c *controller) *refusal {
	if refusal := c.checkQueue(q.id); refusal != nil {
		return refusal
	}
	if err := q.setOffload(q.srq == q.sub.srq && !q.sub.offloadPaused()); err != nil {
		return refusef(reply{status: nvme.StatusInternal}, "%v", err)
	}
	c.queues[q.id], q.mayOffload = q, true
	c.queueOpened()
	if q.srq != q.sub.srq {
		q.sub.log.Warn("queue not offloaded: its request did not name its controller, and the server inferred another",
			"host", c.host.NQN, "controller", c.id, "queue", q.id)
	}
	return nil
}

// evict closes one of the unfinished queues that hold what newcomer needs, so that
// such queues cannot keep a host out. It returns that queue, or nil if none has a
// weaker claim than newcomer. It needs srv.mu.
func (srv *Server) evict(newcomer *queue, holds func(*queue) bool) *queue {
	var candidates []*queue
	var claims []*inband.Queue
	for _, q := range srv.unfinished {
		if q != newcomer && holds(q) {
			candidates, claims = append(candidates, q), append(claims, q.auth)
		}
	}
	i := srv.guard.Weakest(append(claims, newcomer.auth))
	if i == len(candidates) {
		return nil
	}
	srv.unfinished = without(srv.unfinished, candidates[i])
	candidates[i].cancel(inband.ErrEvicted)
	return candidates[i]
}
