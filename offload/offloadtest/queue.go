package offloadtest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

const (
	maxCalls       = 512
	maxCapsuleData = 32 << 10
	maxKeyedData   = 1<<24 - 1
	sendQueueSize  = 4 * maxCalls // a window and a capsule each, and slack for late completions
	idSend         = maxCalls     // lower IDs name receive buffers
)

// A Queue is a host's end of one queue pair. It knows capsules and SGLs but no
// more of NVMe: Connect is a request like any other, and [Fabric.Connect] sends
// it for you. A Queue is safe for concurrent use.
type Queue struct {
	srq       verbs.SRQ
	qp        verbs.QP
	private   []byte
	responses *buffer
	done      chan struct{}
	serving   sync.WaitGroup
	close     func() error

	mu        sync.Mutex
	err       error
	connected bool
	wcs       [32]verbs.Completion
	buffers   bufferPool
	calls     map[uint16]*Call
	lastID    uint16
}

func (q *Queue) postReceive(i uint64) error {
	addr := verbs.Addr(q.responses.b[i*nvme.CQESize:])
	return q.srq.PostRecv([]verbs.RecvWR{{ID: i, Addr: addr, Len: nvme.CQESize, LKey: q.responses.mr.LKey()}})
}

// PrivateData returns what the target sent when it accepted. A real fabric pads
// it with zeros.
func (q *Queue) PrivateData() []byte { return slices.Clone(q.private) }

// Done is closed when the connection has ended.
func (q *Queue) Done() <-chan struct{} { return q.done }

// Do sends r and waits for the response.
func (q *Queue) Do(ctx context.Context, r Request) (Response, error) {
	call, err := q.Start(r)
	if err != nil {
		return Response{}, err
	}
	return call.Wait(ctx)
}

// Start sends r. It does not keep to the queue's depth, but fails with
// [syscall.ENOBUFS] if 512 calls are in flight.
func (q *Queue) Start(r Request) (*Call, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	sqe, keyed := (*nvme.SQE)(&r.SQE), r.SGL == Keyed || r.SGL == KeyedInvalidate
	switch {
	case q.err != nil:
		return nil, q.err
	case len(q.calls) == maxCalls:
		return nil, fmt.Errorf("offloadtest: %d calls are in flight: %w", maxCalls, syscall.ENOBUFS)
	case len(r.Data) > maxKeyedData || !keyed && len(r.Data) > maxCapsuleData:
		return nil, fmt.Errorf("offloadtest: %d bytes of data: %w", len(r.Data), syscall.EMSGSIZE)
	}
	buf, err := q.buffers.get(nvme.SQESize + len(r.Data))
	if err != nil {
		return nil, err
	}
	call := &Call{buf: buf, done: make(chan struct{})}
	data := buf.b[nvme.SQESize:][:len(r.Data)]
	copy(data, r.Data)

	sgl, size := nvme.SGL{Type: nvme.SGLInCapsule, Len: uint32(len(data))}, nvme.SQESize+len(data)
	if keyed {
		sgl.Type, sgl.Addr, sgl.Key, size = nvme.SGLKeyed, verbs.Addr(data), buf.mr.RKey(), nvme.SQESize
		if !sqe.ToController() {
			call.data = r.Data
		}
	}
	if r.SGL == KeyedInvalidate && len(data) > 0 {
		if call.window, err = q.qp.Bind(buf.mr, data); err != nil {
			return nil, fmt.Errorf("offloadtest: bind a memory window: %w", err)
		}
		sgl.Type, sgl.Key = nvme.SGLKeyedInvalidate, call.window.RKey()
	}
	if r.SGL != AsGiven {
		sqe.SetFlags(sqe.Flags()&^nvme.FlagsPSDT | nvme.FlagSGL)
		sqe.SetSGL(sgl)
	}
	for q.lastID++; q.calls[q.lastID] != nil; {
		q.lastID++
	}
	sqe.SetCID(q.lastID)
	q.calls[q.lastID] = call
	copy(buf.b, sqe[:])
	return call, q.send(buf, size)
}

// Send sends msg as it is and expects no response. It is for malformed capsules.
func (q *Queue) Send(msg []byte) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err != nil {
		return q.err
	}
	buf, err := q.buffers.get(len(msg))
	if err != nil {
		return err
	}
	return q.send(buf, copy(buf.b, msg))
}

func (q *Queue) send(buf *buffer, n int) error {
	wr := verbs.SendWR{ID: idSend, Op: verbs.Send, Addr: verbs.Addr(buf.b), Len: uint32(n), LKey: buf.mr.LKey(), Signaled: true}
	if err := q.qp.PostSend([]verbs.SendWR{wr}); err != nil {
		q.fail(err)
	}
	return q.err
}

func (q *Queue) serve() {
	for {
		err := q.srq.Arm()
		if err == nil {
			q.mu.Lock()
			q.poll()
			q.mu.Unlock()
			err = q.srq.Wait()
		}
		if err != nil {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.fail(err)
			return
		}
	}
}

// poll handles all completions. It needs q.mu.
func (q *Queue) poll() {
	for q.err == nil {
		n, err := q.srq.Poll(q.wcs[:])
		for i := 0; i < n && err == nil; i++ {
			err = q.complete(q.wcs[i])
		}
		if err != nil {
			q.fail(err)
		}
		if n == 0 {
			return
		}
	}
}

func (q *Queue) complete(wc verbs.Completion) error {
	switch {
	case wc.Status != verbs.Success:
		return wc.Status
	case wc.ID == idSend:
		return nil
	}
	cqe := nvme.CQE(q.responses.b[wc.ID*nvme.CQESize:])
	call := q.calls[cqe.CID()]
	switch {
	case wc.Len != nvme.CQESize || wc.Written || call == nil:
		return fmt.Errorf("a response of %d bytes, to command %d, was not expected", wc.Len, cqe.CID())
	case wc.Invalidated != 0 && (call.window == nil || wc.Invalidated != call.window.RKey()):
		return fmt.Errorf("the response to command %d invalidated another's key", cqe.CID())
	}
	delete(q.calls, cqe.CID())
	call.response = Response{
		Result:      cqe.Result(),
		SQHead:      cqe.SQHD(),
		QueueID:     cqe.SQID(),
		Status:      offload.Status(cqe.Status()),
		Invalidated: wc.Invalidated != 0,
	}
	copy(call.data, call.buf.b[nvme.SQESize:])
	if call.window != nil {
		call.err = call.window.Close()
	}
	q.buffers.put(call.buf)
	close(call.done)
	return q.postReceive(wc.ID)
}

// fail ends the connection and its calls. It needs q.mu.
func (q *Queue) fail(err error) {
	if q.err != nil {
		return
	}
	q.err = fmt.Errorf("offloadtest: connection ended: %w", err)
	close(q.done)
	if q.connected {
		q.qp.Disconnect()
	}
	for _, call := range q.calls {
		call.err = q.err
		close(call.done)
	}
}

// Close disconnects at once, and fails the calls in flight.
func (q *Queue) Close() error { return q.close() }

func (q *Queue) shutDown() error {
	q.mu.Lock()
	q.fail(net.ErrClosed)
	q.mu.Unlock()
	var errs []error
	for _, call := range q.calls {
		if call.window != nil {
			errs = append(errs, call.window.Close())
		}
	}
	if q.connected {
		errs = append(errs, q.qp.Close())
	}
	if q.srq != nil {
		q.srq.Shutdown()
		q.serving.Wait()
		errs = append(errs, q.srq.Close())
	}
	return errors.Join(append(errs, q.buffers.close())...)
}
