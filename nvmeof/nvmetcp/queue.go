package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// maxCommands is how many commands a client has outstanding, which any admin
// queue has room for.
const maxCommands = 8

// A command is one exchange on a queue. At most one of in and out is set.
type command struct {
	name    string
	sqe     nvme.SQE
	in, out []byte // the data from and to the controller
	untimed bool   // it may stay outstanding for ever

	moved     int // bytes received or asked for; the reader's
	requested chan span
	completed chan nvme.CQE
}

// A queue is a host's end of an admin queue.
type queue struct {
	*stream
	maxData int // in one H2CData PDU
	logger  *slog.Logger

	ctx    context.Context // its cause is why the connection ended
	cancel context.CancelCauseFunc
	wg     sync.WaitGroup
	free   chan uint16 // command identifiers not in use

	mu      sync.Mutex
	pending [maxCommands]*command
}

func newQueue(s *stream, maxData int, logger *slog.Logger) *queue {
	q := &queue{stream: s, maxData: maxData, logger: logger, free: make(chan uint16, maxCommands)}
	q.ctx, q.cancel = context.WithCancelCause(context.Background())
	for cid := range uint16(maxCommands) {
		q.free <- cid
	}
	q.wg.Go(func() {
		var err error
		for err == nil {
			err = q.receive()
		}
		q.stop(fmt.Errorf("nvmetcp: connection lost: %w", q.cause(err)))
		q.close(err)
	})
	return q
}

// stop records the first reason for which the connection ends.
func (q *queue) stop(err error) {
	q.mu.Lock()
	first := q.ctx.Err() == nil
	q.cancel(err)
	q.mu.Unlock()
	if first && !errors.Is(err, net.ErrClosed) {
		q.logger.Debug("discovery connection ended", "err", err)
	}
}

// fail ends the connection.
func (q *queue) fail(err error) {
	q.stop(err)
	q.conn.Close()
}

// do performs cmd and returns its result. If ctx ends first the command runs
// on, so the caller must not touch its data again.
func (q *queue) do(ctx context.Context, cmd *command) (uint64, error) {
	if err := q.reserve(ctx, cmd); err != nil {
		return 0, err
	}
	var (
		result uint64
		done   = make(chan error, 1)
	)
	q.mu.Lock() // so that no goroutine starts once Close waits for them
	if q.ctx.Err() != nil {
		q.mu.Unlock()
		return 0, context.Cause(q.ctx)
	}
	q.wg.Go(func() {
		var err error
		result, err = q.finish(cmd)
		done <- err
	})
	q.mu.Unlock()

	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
}

// await is do for the client's own goroutines, which abandon no command and so
// need no other to see it through.
func (q *queue) await(cmd *command) (uint64, error) {
	if err := q.reserve(q.ctx, cmd); err != nil {
		return 0, err
	}
	return q.finish(cmd)
}

// reserve waits for an identifier and gives it to cmd.
func (q *queue) reserve(ctx context.Context, cmd *command) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	select {
	case cid := <-q.free:
		cmd.sqe.SetCID(cid)
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-q.ctx.Done():
		return context.Cause(q.ctx)
	}
}

// finish performs a command that has its identifier, and frees that.
func (q *queue) finish(cmd *command) (uint64, error) {
	cid := cmd.sqe.CID()
	cmd.requested, cmd.completed = make(chan span, 1), make(chan nvme.CQE, 1)
	q.mu.Lock()
	q.pending[cid] = cmd
	q.mu.Unlock()

	cqe, ok := q.run(cmd)
	if !ok {
		return 0, context.Cause(q.ctx)
	}
	q.free <- cid
	if !cqe.Status().OK() {
		return cqe.Result(), &StatusError{cmd.name, uint16(cqe.Status().Code())}
	}
	return cqe.Result(), nil
}

// run sends cmd and its data, and waits for its completion or for the
// connection to end.
func (q *queue) run(cmd *command) (nvme.CQE, bool) {
	if !cmd.untimed {
		timer := time.AfterFunc(q.timeout, func() {
			q.fail(fmt.Errorf("nvmetcp: no answer to %s within %v: %w", cmd.name, q.timeout, os.ErrDeadlineExceeded))
		})
		defer timer.Stop()
	}
	sgl := nvme.SGL{Type: nvme.SGLTransport, Len: uint32(len(cmd.in) + len(cmd.out))}
	var inCapsule []byte
	if cmd.inCapsule() {
		sgl.Type, inCapsule = nvme.SGLInCapsule, cmd.out
	}
	cmd.sqe.SetSGL(sgl)
	for err := q.send(pduCommand, 0, cmd.sqe[:], inCapsule); ; {
		if err != nil {
			q.fail(fmt.Errorf("nvmetcp: sending %s: %w", cmd.name, err))
		}
		select {
		case want := <-cmd.requested:
			err = q.sendData(want, cmd.out[want.offset:][:want.count])
		case cqe := <-cmd.completed:
			return cqe, true
		case <-q.ctx.Done():
			select {
			case cqe := <-cmd.completed: // the controller answered and then hung up
				return cqe, true
			default:
				return nvme.CQE{}, false
			}
		}
	}
}

func (c *command) inCapsule() bool { return len(c.out) > 0 && len(c.out) <= maxInCapsule }

// sendData answers an R2T.
func (q *queue) sendData(want span, data []byte) error {
	end := want.offset + want.count
	for piece := range slices.Chunk(data, q.maxData) {
		want.count = uint32(len(piece))
		var flags byte
		if want.offset+want.count == end {
			flags = flagLast
		}
		fields := want.marshal()
		if err := q.send(pduH2CData, flags, fields[:], piece); err != nil {
			return err
		}
		want.offset += want.count
	}
	return nil
}

// receive handles one PDU from the controller.
func (q *queue) receive() error {
	p, err := q.next(pduResponse, pduC2HData, pduR2T)
	if err != nil {
		return err
	}
	field := uint32(offCID)
	if p.typ() == pduResponse {
		field = commonLen + 12 // within the completion
	}
	cid := le.Uint16(p.header[field:])
	cmd := q.lookup(cid)
	if cmd == nil {
		return p.badField(field)
	}
	if p.typ() == pduResponse {
		return q.complete(p, cmd, nvme.CQE(p.header[commonLen:]))
	}

	part := p.span()
	if p.typ() == pduR2T {
		if cmd.inCapsule() || part.count == 0 || !part.follows(cmd.moved, len(cmd.out)) {
			return p.violation(fatalRange, 0)
		}
		cmd.moved += int(part.count)
		select {
		case cmd.requested <- part:
			return nil
		default:
			return p.violation(fatalLimit, 0) // we allowed one at a time
		}
	}

	switch {
	case int64(part.count) != int64(p.dataLen):
		return p.badField(offCount)
	case !part.follows(cmd.moved, len(cmd.in)):
		return p.violation(fatalRange, 0)
	case p.has(flagSuccess) && !p.has(flagLast):
		return p.badField(offFlags)
	}
	if err := q.readData(p, cmd.in[cmd.moved:][:p.dataLen]); err != nil {
		return err
	}
	cmd.moved += p.dataLen
	if p.has(flagSuccess) {
		return q.complete(p, cmd, nvme.NewCQE(cid, 0, 0, nvme.StatusSuccess, 0))
	}
	return nil
}

func (q *queue) lookup(cid uint16) *command {
	q.mu.Lock()
	defer q.mu.Unlock()
	if cid >= maxCommands {
		return nil
	}
	return q.pending[cid]
}

func (q *queue) complete(p pdu, cmd *command, cqe nvme.CQE) error {
	if cqe.Status().OK() && !cmd.inCapsule() && cmd.moved < len(cmd.in)+len(cmd.out) {
		return p.violation(fatalSequence, 0) // success, with data missing
	}
	q.mu.Lock()
	q.pending[cqe.CID()] = nil
	q.mu.Unlock()
	cmd.completed <- cqe
	return nil
}
