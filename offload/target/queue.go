package target

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A queue is a host's connection: one NVMe queue pair. Canceling it closes it.
type queue struct {
	srv    *Server
	qp     *offload.QP
	auth   *inband.Queue
	id     uint16
	depth  int
	ctx    context.Context
	cancel context.CancelCauseFunc
	ended  chan struct{} // closed once no drive has a command of the queue

	srq   *srq // that an I/O queue was placed on, which may be another subsystem's
	named bool // its request named a controller

	// Guarded by srv.mu. The goroutine that serves the queue may read the first two freely.
	controller *controller // once Connect has passed
	sub        *Subsystem  // of the controller; nil for discovery
	isUser     bool        // it counts in sub.users
	mayOffload bool        // it is an open I/O queue whose host is authenticated
	offloaded  bool
	writing    bool      // the server has its write at a drive
	drainBy    time.Time // see awaitClosedQueues
}

// A reply is the outcome of a command. The zero value is success.
type reply struct {
	result uint64
	status nvme.Status
}

// failure returns a reply that the host must not retry.
func failure(s nvme.Status) reply { return reply{status: s | nvme.DNR} }

// A command is an [offload.Command] that can read its own fields.
type command struct {
	*nvme.SQE
	raw *offload.Command
}

func (c command) respond(r reply) error { return c.raw.Respond(r.result, offload.Status(r.status)) }

// fused reports whether c is half of a fused operation, of which none is supported.
func (c command) fused() bool { return c.Flags()&nvme.FlagsFuse != 0 }

// send gives the host data, which must be what its buffer holds.
func (c command) send(data []byte) reply { return c.transfer(c.raw.WriteData, data) }

// fetch fills data, which must be what the host's buffer holds.
func (c command) fetch(data []byte) reply { return c.transfer(c.raw.ReadData, data) }

func (c command) transfer(move func([]byte) error, data []byte) reply {
	if c.raw.DataLen() > len(data) {
		return failure(nvme.StatusSGLLength)
	}
	err := move(data)
	if status, ok := errors.AsType[offload.Status](err); ok {
		return reply{status: nvme.Status(status)}
	} else if err != nil {
		return reply{status: nvme.StatusDataTransfer}
	}
	return reply{}
}

func (q *queue) receive() (command, error) {
	raw, err := q.qp.Receive(q.ctx)
	if q.ctx.Err() != nil {
		err = context.Cause(q.ctx)
	}
	if err != nil {
		return command{}, err
	}
	return command{(*nvme.SQE)(&raw.SQE), raw}, nil
}

// serve runs q from its Connect to its end.
func (q *queue) serve() {
	srv := q.srv
	context.AfterFunc(q.ctx, func() {
		srv.mu.Lock()
		if q.writing {
			q.sub.updateOffload()
		}
		srv.mu.Unlock()
		q.qp.Close() // which also ends a transfer that a silent host holds up
	})

	c, err := q.start()
	switch {
	case err != nil:
	case q.id == 0:
		err = c.serveAdmin()
	default:
		err = q.serveIO(c)
	}
	q.cancel(err)
	q.auth.Close()
	if err := q.qp.Close(); err != nil {
		srv.log.Error("queue not destroyed", "remote", q.qp.RemoteAddr(), "error", err)
	}
	if q.sub != nil {
		_ = q.qp.Drain(q.sub.ctx) // its identifier stays taken while a drive has its commands
	}
	if c != nil {
		c.detach(q)
	}
	srv.release(q.srq)
	srv.mu.Lock()
	srv.unfinished = without(srv.unfinished, q)
	delete(srv.queues, q.qp)
	srv.mu.Unlock()
	close(q.ended)
	if q.sub != nil {
		q.sub.leave(q)
	}
}

var errNoConnect = errors.New("no Connect came in time")

// start takes q through Connect and authentication. If it returns a controller,
// with an error or not, then q has to be detached from it.
func (q *queue) start() (*controller, error) {
	c, err := q.awaitConnect()
	if err != nil {
		return c, err
	}
	if err = q.authenticate(c); err != nil {
		q.srv.refuse(q.qp.RemoteAddr(), err)
	}
	return c, err
}

// awaitConnect answers q's first command.
func (q *queue) awaitConnect() (*controller, error) {
	timer := time.AfterFunc(connectTimeout, func() { q.cancel(errNoConnect) })
	defer timer.Stop()
	cmd, err := q.receive()
	if err != nil {
		if errors.Is(err, errNoConnect) || errors.Is(err, inband.ErrEvicted) {
			q.srv.refuse(q.qp.RemoteAddr(), err)
		}
		return nil, err
	}
	q.srv.adminCommands.Add(1)
	c, demands, refusal := q.connect(cmd)
	if refusal == nil && q.auth.Gate().OK() {
		refusal = q.open(c)
	}
	if refusal != nil {
		q.srv.refuse(q.qp.RemoteAddr(), refusal)
		return c, errors.Join(refusal, cmd.respond(refusal.reply))
	}
	return c, cmd.respond(reply{result: demands | uint64(c.id)})
}

// disconnect closes queues together, and waits until no command can arrive.
func disconnect(queues []*queue, cause error) {
	for _, q := range queues {
		q.cancel(cause)
	}
	for _, q := range queues {
		q.qp.Close() // serve reports the error
	}
}

// without removes v from list.
func without[T comparable](list []T, v T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == v })
}
