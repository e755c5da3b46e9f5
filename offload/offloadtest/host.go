package offloadtest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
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

// A Host is a host's end of one queue pair. It knows capsules and SGLs but no
// more of NVMe: Connect is a request like any other. It is safe for concurrent use.
type Host struct {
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

// Dial connects to the listener at addr and sends it the private data. If the
// target refuses, the error is a [*RejectError].
func (f *Fabric) Dial(ctx context.Context, addr netip.AddrPort, private []byte) (*Host, error) {
	f.life.RLock()
	defer f.life.RUnlock()
	select {
	case <-f.closed:
		return nil, errClosed
	default:
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-f.closed:
			cancel()
		case <-ctx.Done():
		}
	}()

	h := &Host{
		done:    make(chan struct{}),
		buffers: bufferPool{hw: f.hw, idle: make(map[int][]*buffer)},
		calls:   make(map[uint16]*Call),
	}
	h.close = sync.OnceValue(func() error {
		err := h.shutDown()
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.hosts, h)
		return err
	})
	if err := h.connect(ctx, f.hw, addr, private); err != nil {
		_ = h.Close() // the first error says more
		if reject, ok := errors.AsType[*verbs.RejectError](err); ok {
			return nil, &RejectError{PrivateData: reject.PrivateData}
		}
		return nil, fmt.Errorf("offloadtest: dial %v: %w", addr, err)
	}
	h.serving.Go(h.serve)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hosts[h] = struct{}{}
	return h, nil
}

func (h *Host) connect(ctx context.Context, hw verbs.Device, addr netip.AddrPort, private []byte) (err error) {
	if h.responses, err = h.buffers.get(maxCalls * nvme.CQESize); err != nil {
		return err
	}
	if h.srq, err = hw.CreateSRQ(verbs.SRQAttr{Receives: maxCalls, Completions: maxCalls + sendQueueSize}); err != nil {
		return err
	}
	for i := range uint64(maxCalls) {
		if err := h.postReceive(i); err != nil {
			return err
		}
	}
	h.qp, h.private, err = hw.Dial(ctx, addr, verbs.QPAttr{SRQ: h.srq, Sends: sendQueueSize, PrivateData: private, Failed: func(err error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.err == nil && h.connected {
			h.poll() // a last response may have come just before
		}
		h.fail(err)
	}})
	h.mu.Lock()
	defer h.mu.Unlock()
	h.connected = err == nil
	return err
}

func (h *Host) postReceive(i uint64) error {
	addr := verbs.Addr(h.responses.b[i*nvme.CQESize:])
	return h.srq.PostRecv([]verbs.RecvWR{{ID: i, Addr: addr, Len: nvme.CQESize, LKey: h.responses.mr.LKey()}})
}

// PrivateData returns what the target sent when it accepted. A real fabric pads
// it with zeros.
func (h *Host) PrivateData() []byte { return slices.Clone(h.private) }

// Done is closed when the connection has ended.
func (h *Host) Done() <-chan struct{} { return h.done }

// Do sends r and waits for the response.
func (h *Host) Do(ctx context.Context, r Request) (Response, error) {
	call, err := h.Start(r)
	if err != nil {
		return Response{}, err
	}
	return call.Wait(ctx)
}

// Start sends r. It does not keep to the queue's depth, but fails with
// [syscall.ENOBUFS] if 512 calls are in flight.
func (h *Host) Start(r Request) (*Call, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	sqe, keyed := (*nvme.SQE)(&r.SQE), r.SGL == Keyed || r.SGL == KeyedInvalidate
	switch {
	case h.err != nil:
		return nil, h.err
	case len(h.calls) == maxCalls:
		return nil, fmt.Errorf("offloadtest: %d calls are in flight: %w", maxCalls, syscall.ENOBUFS)
	case len(r.Data) > maxKeyedData || !keyed && len(r.Data) > maxCapsuleData:
		return nil, fmt.Errorf("offloadtest: %d bytes of data: %w", len(r.Data), syscall.EMSGSIZE)
	}
	buf, err := h.buffers.get(nvme.SQESize + len(r.Data))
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
		if call.window, err = h.qp.Bind(buf.mr, data); err != nil {
			return nil, fmt.Errorf("offloadtest: bind a memory window: %w", err)
		}
		sgl.Type, sgl.Key = nvme.SGLKeyedInvalidate, call.window.RKey()
	}
	if r.SGL != AsGiven {
		sqe.SetFlags(sqe.Flags()&^nvme.FlagsPSDT | nvme.FlagSGL)
		sqe.SetSGL(sgl)
	}
	for h.lastID++; h.calls[h.lastID] != nil; {
		h.lastID++
	}
	sqe.SetCID(h.lastID)
	h.calls[h.lastID] = call
	copy(buf.b, sqe[:])
	return call, h.send(buf, size)
}

// Send sends msg as it is and expects no response. It is for malformed capsules.
func (h *Host) Send(msg []byte) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.err != nil {
		return h.err
	}
	buf, err := h.buffers.get(len(msg))
	if err != nil {
		return err
	}
	return h.send(buf, copy(buf.b, msg))
}

func (h *Host) send(buf *buffer, n int) error {
	wr := verbs.SendWR{ID: idSend, Op: verbs.Send, Addr: verbs.Addr(buf.b), Len: uint32(n), LKey: buf.mr.LKey(), Signaled: true}
	if err := h.qp.PostSend([]verbs.SendWR{wr}); err != nil {
		h.fail(err)
	}
	return h.err
}

func (h *Host) serve() {
	for {
		err := h.srq.Arm()
		if err == nil {
			h.mu.Lock()
			h.poll()
			h.mu.Unlock()
			err = h.srq.Wait()
		}
		if err != nil {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.fail(err)
			return
		}
	}
}

// poll handles all completions. It needs h.mu.
func (h *Host) poll() {
	for h.err == nil {
		n, err := h.srq.Poll(h.wcs[:])
		for i := 0; i < n && err == nil; i++ {
			err = h.complete(h.wcs[i])
		}
		if err != nil {
			h.fail(err)
		}
		if n == 0 {
			return
		}
	}
}

func (h *Host) complete(wc verbs.Completion) error {
	switch {
	case wc.Status != verbs.Success:
		return wc.Status
	case wc.ID == idSend:
		return nil
	}
	cqe := nvme.CQE(h.responses.b[wc.ID*nvme.CQESize:])
	call := h.calls[cqe.CID()]
	switch {
	case wc.Len != nvme.CQESize || wc.Written || call == nil:
		return fmt.Errorf("a response of %d bytes, to command %d, was not expected", wc.Len, cqe.CID())
	case wc.Invalidated != 0 && (call.window == nil || wc.Invalidated != call.window.RKey()):
		return fmt.Errorf("the response to command %d invalidated another's key", cqe.CID())
	}
	delete(h.calls, cqe.CID())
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
	h.buffers.put(call.buf)
	close(call.done)
	return h.postReceive(wc.ID)
}

// fail ends the connection and its calls. It needs h.mu.
func (h *Host) fail(err error) {
	if h.err != nil {
		return
	}
	h.err = fmt.Errorf("offloadtest: connection ended: %w", err)
	close(h.done)
	if h.connected {
		h.qp.Disconnect()
	}
	for _, call := range h.calls {
		call.err = h.err
		close(call.done)
	}
}

// Close disconnects at once, and fails the calls in flight.
func (h *Host) Close() error { return h.close() }

func (h *Host) shutDown() error {
	h.mu.Lock()
	h.fail(net.ErrClosed)
	h.mu.Unlock()
	var errs []error
	for _, call := range h.calls {
		if call.window != nil {
			errs = append(errs, call.window.Close())
		}
	}
	if h.connected {
		errs = append(errs, h.qp.Close())
	}
	if h.srq != nil {
		h.srq.Shutdown()
		h.serving.Wait()
		errs = append(errs, h.srq.Close())
	}
	return errors.Join(append(errs, h.buffers.close())...)
}
