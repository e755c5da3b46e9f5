package nvmetcp

import (
	"cmp"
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

// await is like do, for the client's own goroutines. They never abandon a command, so await
// needs no further goroutine to finish it.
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
	timeout := cmp.Or(cmd.timeout, q.timeout)
	timer := time.AfterFunc(timeout, func() {
		q.fail(fmt.Errorf("nvmetcp: no answer to %s within %v: %w", cmd.name, timeout, os.ErrDeadlineExceeded))
	})
	defer timer.Stop()
	q.submit(cmd)
	return q.collect(cmd, nil)
}

// post sends a command that may stay outstanding for ever.
func (q *queue) post(cmd *command) error {
	err := q.reserve(q.ctx, cmd)
	if err == nil {
		q.submit(cmd)
	}
	return err
}

// submit sends a command that has its identifier. A failure ends the connection.
func (q *queue) submit(cmd *command) {
	cmd.requested, cmd.completed = make(chan span, 1), make(chan nvme.CQE, 1)
	q.mu.Lock()
	q.pending[cmd.sqe.CID()] = cmd
	q.mu.Unlock()

	sgl := nvme.SGL{Type: nvme.SGLTransport, Len: uint32(len(cmd.in) + len(cmd.out))}
	var inCapsule []byte
	if cmd.inCapsule() {
		sgl.Type, inCapsule = nvme.SGLInCapsule, cmd.out
	}
	cmd.sqe.SetSGL(sgl)
	q.sent(cmd, q.send(pduCommand, 0, cmd.sqe[:], inCapsule))
}

func (q *queue) sent(cmd *command, err error) {
	if err != nil {
		q.fail(fmt.Errorf("nvmetcp: sending %s: %w", cmd.name, err))
	}
}

var errOutstanding = errors.New("the command is still outstanding")

// collect sends the data of a submitted command, waits for its completion and frees
// its identifier. If deadline comes first, it fails with errOutstanding.
func (q *queue) collect(cmd *command, deadline <-chan time.Time) (uint64, error) {
	for {
		var err error
		select {
		case want := <-cmd.requested:
			q.sent(cmd, q.sendData(want, cmd.out[want.offset:][:want.count]))
		case cqe := <-cmd.completed:
			q.free <- cmd.sqe.CID()
			if !cqe.Status().OK() {
				return cqe.Result(), &StatusError{cmd.name, uint16(cqe.Status().Code())}
			}
			return cqe.Result(), nil
		case <-deadline:
			err = errOutstanding
		case <-q.ctx.Done():
			err = context.Cause(q.ctx)
		}
		if err != nil && len(cmd.completed) == 0 { // An answer that came first counts.
			return 0, err
		}
	}
}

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
