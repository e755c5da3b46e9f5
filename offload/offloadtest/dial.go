package offloadtest

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// Dial connects to the listener at addr and sends it the private data. If the
// target refuses, the error is a [*RejectError].
func (f *Fabric) Dial(ctx context.Context, addr netip.AddrPort, private []byte) (*Queue, error) {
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

	q := &Queue{
		done:    make(chan struct{}),
		buffers: bufferPool{hw: f.hw, idle: make(map[int][]*buffer)},
		calls:   make(map[uint16]*Call),
	}
	q.close = sync.OnceValue(func() error {
		err := q.shutDown()
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.queues, q)
		return err
	})
	if err := q.connect(ctx, f.hw, addr, private); err != nil {
		_ = q.Close() // the first error says more
		if reject, ok := errors.AsType[*verbs.RejectError](err); ok {
			return nil, &RejectError{PrivateData: reject.PrivateData}
		}
		return nil, fmt.Errorf("offloadtest: dial %v: %w", addr, err)
	}
	q.serving.Go(q.serve)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.queues[q] = struct{}{}
	return q, nil
}

func (q *Queue) connect(ctx context.Context, hw verbs.Device, addr netip.AddrPort, private []byte) (err error) {
	if q.responses, err = q.buffers.get(maxCalls * nvme.CQESize); err != nil {
		return err
	}
	if q.srq, err = hw.CreateSRQ(verbs.SRQAttr{Receives: maxCalls, Completions: maxCalls + sendQueueSize}); err != nil {
		return err
	}
	for i := range uint64(maxCalls) {
		if err := q.postReceive(i); err != nil {
			return err
		}
	}
	q.qp, q.private, err = hw.Dial(ctx, addr, verbs.QPAttr{SRQ: q.srq, Sends: sendQueueSize, PrivateData: private, Failed: func(err error) {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.err == nil && q.connected {
			q.poll() // a last response may have come just before
		}
		q.fail(err)
	}})
	q.mu.Lock()
	defer q.mu.Unlock()
	q.connected = err == nil
	return err
}

// A RejectError reports that the target refused a connection.
type RejectError struct {
	// PrivateData is what the target sent. A real fabric pads it with zeros.
	PrivateData []byte
}

func (*RejectError) Error() string { return "offloadtest: the target rejected the connection" }
