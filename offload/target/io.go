package target

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// serveIO answers the commands that the provider passes on: those outside the
// SRQ's set of operations, a Flush of all namespaces, and those in error.
func (q *queue) serveIO(c *controller) error {
	for {
		cmd, err := q.receive()
		if err != nil {
			return err
		}
		r, answered := q.screen(c, cmd)
		if !answered {
			q.t.softwareCommands.Add(1)
			r, err = q.executeIO(cmd)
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
func (q *queue) executeIO(cmd command) (reply, error) {
	var err error
	switch op, ns := cmd.Opcode(), q.t.lookup(cmd.NSID()); {
	case cmd.IsFabrics(nvme.FabricsConnect):
		return failure(nvme.StatusSequence), nil
	case op != nvme.OpFlush && op != nvme.OpWrite && op != nvme.OpRead:
		return failure(nvme.StatusInvalidOpcode), nil
	case cmd.fused():
		return failure(nvme.StatusInvalidField), nil
	case op == nvme.OpFlush && cmd.NSID() == nvme.AllNamespaces:
		err = q.t.flushAll(q.ctx)
	case ns == nil:
		return failure(nvme.StatusInvalidNamespace), nil
	case op == nvme.OpFlush:
		err = ns.flush(q.ctx)
	default:
		return q.readOrWrite(cmd, ns)
	}
	return q.outcome(err)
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

func (q *queue) readOrWrite(cmd command, ns *namespace) (reply, error) {
	lba, blocks := cmd.Blocks()
	switch {
	case blocks > q.t.cfg.SRQ.MaxIOSize/ns.blockSize:
		return failure(nvme.StatusInvalidField), nil
	case lba > ns.blocks || uint64(blocks) > ns.blocks-lba:
		return failure(nvme.StatusLBARange), nil
	}
	data, write := make([]byte, blocks*ns.blockSize), cmd.Opcode() == nvme.OpWrite
	if write {
		if r := cmd.fetch(data); !r.status.OK() {
			return r, nil
		}
	}
	b := ns.backend
	err := b.use(q.ctx, func() error {
		// The host may have taken long over the data, and the namespace's last
		// flush may be over.
		if q.t.lookup(ns.ID) != ns {
			return nvme.StatusInvalidNamespace
		}
		buffer := b.soft.buffer[:len(b.soft.buffer)/ns.blockSize*ns.blockSize]
		for done := 0; done < len(data); done += len(buffer) {
			piece := data[done:min(done+len(buffer), len(data))]
			sqe := ns.command(cmd.Opcode())
			sqe.SetBlocks(lba+uint64(done/ns.blockSize), len(piece)/ns.blockSize)
			if cmd.FUA() {
				sqe.SetFUA()
			}
			copy(buffer, piece) // for a read, zeros over another host's data
			if err := b.do(sqe, len(piece)); err != nil {
				return err
			}
			copy(piece, buffer)
		}
		return nil
	})
	switch {
	case err == nil && !write:
		return cmd.send(data), nil
	case errors.Is(err, errLost) && write:
		_ = b.await(q.t.ctx) // it may land until the fence, even if its host has left
	}
	return q.outcome(err)
}

// command returns a command for the namespace as its drive knows it.
func (ns *namespace) command(op nvme.Opcode) nvme.SQE {
	sqe := nvme.NewSQE(op)
	sqe.SetNSID(ns.DriveID)
	return sqe
}

func (ns *namespace) flush(ctx context.Context) error {
	b := ns.backend
	if err := b.use(ctx, func() error { return b.do(ns.command(nvme.OpFlush), 0) }); err != nil {
		return errorf(err, "flush namespace %d", ns.ID)
	}
	return nil
}

// flushAll flushes the drives side by side, so that a slow one holds up no other.
func (t *Target) flushAll(ctx context.Context) error {
	t.mu.Lock()
	list := t.active()
	t.mu.Unlock()
	errs := make([]error, len(list))
	var wg sync.WaitGroup
	for i, ns := range list {
		wg.Go(func() { errs[i] = ns.flush(ctx) })
	}
	wg.Wait()
	return errors.Join(errs...)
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
	limit := b.t.cfg.Timeout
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
