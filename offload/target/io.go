package target

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// serveIO answers the commands that the provider passes on: those outside the
// SRQ's set of operations, a Flush of all namespaces, those of an inaccessible
// namespace, those in error, and all while the queue is not offloaded.
func (q *queue) serveIO(c *controller) error {
	for {
		cmd, err := q.receive()
		if err != nil {
			return err
		}
		r, answered := q.screen(c, cmd)
		if !answered {
			q.srv.softwareCommands.Add(1)
			r, err = q.executeIO(c, cmd)
		}
		if err == nil {
			err = cmd.respond(r)
		}
		if err != nil {
			return err
		}
	}
}

// executeIO returns an error if it is not safe to answer, because a drive may
// still be working on the command.
func (q *queue) executeIO(c *controller, cmd command) (reply, error) {
	q.srv.mu.Lock()
	ns, oncs, status := q.sub.namespaces[cmd.NSID()], c.announced, nvme.StatusInvalidNamespace
	if ns != nil {
		oncs, status = oncs|ns.oncs, ns.status()
	} else {
		oncs |= q.sub.optionalCommands()
	}
	q.srv.mu.Unlock()

	var run func(command, *namespace) (reply, error)
	switch op := cmd.Opcode(); {
	case cmd.IsFabrics(nvme.FabricsConnect):
		return failure(nvme.StatusSequence), nil
	case op == nvme.OpRead, op == nvme.OpWrite:
		run = q.readOrWrite
	case op == nvme.OpFlush:
		run = q.flush
	case op == nvme.OpDatasetManagement && oncs&nvme.ONCSDatasetManagement != 0:
		run = q.discard
	case op == nvme.OpWriteZeroes && oncs&nvme.ONCSWriteZeroes != 0:
		run = q.writeZeroes
	default:
		return failure(nvme.StatusInvalidOpcode), nil
	}
	switch {
	case cmd.fused():
		return failure(nvme.StatusInvalidField), nil
	case cmd.Opcode() == nvme.OpFlush && cmd.NSID() == nvme.AllNamespaces:
		return q.outcome(q.sub.flushAll(q.ctx))
	case status == nvme.StatusInvalidNamespace:
		return failure(status), nil
	case !status.OK():
		return reply{status: status}, nil
	}
	return run(cmd, ns)
}

// outcome turns the result of [backend.use] into a reply.
func (q *queue) outcome(err error) (reply, error) {
	if q.ctx.Err() != nil {
		return reply{}, context.Cause(q.ctx)
	}
	if status, ok := errors.AsType[nvme.Status](err); ok || err == nil {
		return reply{status: status}, nil
	}
	return reply{}, err
}

func (q *queue) flush(_ command, ns *namespace) (reply, error) {
	return q.outcome(q.run(ns, func(b *backend) error { return b.do(ns.command(nvme.OpFlush), 0) }))
}

func (q *queue) readOrWrite(cmd command, ns *namespace) (reply, error) {
	lba, blocks := cmd.Blocks()
	switch {
	case blocks > q.srv.cfg.SRQ.MaxIOSize/ns.blockSize:
		return failure(nvme.StatusInvalidField), nil
	case !(nvme.Range{LBA: lba, Blocks: uint32(blocks)}).Within(ns.blocks):
		return failure(nvme.StatusLBARange), nil
	}
	data := make([]byte, blocks*ns.blockSize)
	transfer := func(b *backend) error {
		buffer := b.soft.buffer[:len(b.soft.buffer)/ns.blockSize*ns.blockSize]
		for done := 0; done < len(data); done += len(buffer) {
			piece := data[done:min(done+len(buffer), len(data))]
			r := nvme.Range{LBA: lba + uint64(done/ns.blockSize), Blocks: uint32(len(piece) / ns.blockSize)}
			copy(buffer, piece) // for a read, zeros over another host's data
			if err := b.do(ns.blockCommand(cmd.Opcode(), r, cmd.FUA()), len(piece)); err != nil {
				return err
			}
			copy(piece, buffer)
		}
		return nil
	}
	if cmd.Opcode() == nvme.OpWrite {
		if r := cmd.fetch(data); !r.status.OK() {
			return r, nil
		}
		return q.outcome(q.modify(ns, transfer))
	}
	if err := q.run(ns, transfer); err != nil {
		return q.outcome(err)
	}
	return cmd.send(data), nil
}

// run calls f with the soft queue of ns locked, if ns is then still in service and
// accessible. The host may have taken long over its data, and the flush that follows
// either change may be over.
func (q *queue) run(ns *namespace, f func(*backend) error) error {
	q.srv.mu.Lock()
	b := ns.backend // q keeps the subsystem from going idle
	q.srv.mu.Unlock()
	return b.use(q.ctx, func() error {
		q.srv.mu.Lock()
		status := ns.status()
		q.srv.mu.Unlock()
		if !status.OK() {
			return status
		}
		return f(b)
	})
}

// command returns a command for the namespace as its drive knows it.
func (ns *namespace) command(op nvme.Opcode) nvme.SQE {
	sqe := nvme.NewSQE(op)
	sqe.SetNSID(ns.DriveID)
	return sqe
}

func (ns *namespace) blockCommand(op nvme.Opcode, r nvme.Range, forceUnitAccess bool) nvme.SQE {
	sqe := ns.command(op)
	sqe.SetBlocks(r.LBA, int(r.Blocks))
	if forceUnitAccess {
		sqe.SetFUA()
	}
	return sqe
}

// errLost is the error of a command whose back end was retired before it ended.
var errLost = errors.New("the drive is out of service")

// use calls f with the soft queue locked. Its error wraps an [nvme.Status]
// only if the drive has finished with the command or has been fenced.
func (b *backend) use(ctx context.Context, f func() error) error {
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.ctx, cancel)()
	err := errLost
	if b.soft.busy.Lock(waiting) == nil {
		if b.ctx.Err() == nil {
			err = f()
		}
		b.soft.busy.Unlock()
	} else if ctx.Err() != nil { // the host may have sent its retry already
		return context.Cause(ctx)
	}
	if !errors.Is(err, errLost) {
		return err
	}
	if err := b.await(ctx); err != nil {
		return errors.Join(errLost, errors.New(err.Error())) // a status in it is not this command's
	}
	return fmt.Errorf("%w: %w", err, nvme.StatusInternal)
}

// do runs one command on the soft queue, and retires b if the drive does not
// complete it.
func (b *backend) do(sqe nvme.SQE, n int) error {
	limit := b.sub.srv.cfg.Timeout
	ctx, cancel := context.WithTimeoutCause(b.ctx, limit, errorf(syscall.ETIMEDOUT, "the drive has had a command for %v", limit))
	defer cancel()
	switch status, err := b.soft.do(ctx, sqe, n); {
	case err != nil:
		b.fail(err)
		return errLost
	case !status.OK():
		return status
	}
	return nil
}
