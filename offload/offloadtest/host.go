package offloadtest

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	hostDepth = nvme.MinAdminQueue
	keepAlive = 30 * time.Second
)

// A Host is connected to a subsystem, whose controller it keeps alive until it
// is closed. It is safe for concurrent use.
type Host struct {
	ControllerID uint16
	Admin        *Queue
	IO           *Queue // nil if the subsystem is [fabrics.DiscoveryNQN]

	beating sync.WaitGroup
}

// Connect connects as host to the subsystem entry.NQN at entry.Addr, as a target's
// Listen returns them. It creates a controller with a keep-alive timeout of 30
// seconds, enables it, and connects one I/O queue. Both queues have 32 entries.
// The context covers the call only.
//
// If the target refuses a queue, the error is a [*RejectError]. If it fails a
// command, the error wraps that [offload.Status].
func (f *Fabric) Connect(ctx context.Context, entry fabrics.Entry, host fabrics.Host) (*Host, error) {
	h := new(Host)
	data := nvme.ConnectData{Host: host, Subsystem: entry.NQN, ControllerID: nvme.DynamicController}
	var err error
	if h.Admin, h.ControllerID, err = f.connectQueue(ctx, entry.Addr, 0, data); err != nil {
		return nil, err
	}
	h.beating.Go(h.keepAlive)
	if err = h.enable(ctx); err == nil && entry.NQN != fabrics.DiscoveryNQN {
		data.ControllerID = h.ControllerID
		h.IO, _, err = f.connectQueue(ctx, entry.Addr, 1, data)
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// connectQueue dials a queue and sends its Connect, which names the controller.
func (f *Fabric) connectQueue(ctx context.Context, addr netip.AddrPort, id uint16, data nvme.ConnectData) (*Queue, uint16, error) {
	req := nvme.RDMARequest{QID: id, Receives: hostDepth, SQSize: hostDepth - 1}
	cmd := nvme.Connect{QID: id, SQSize: req.SQSize}
	if id == 0 {
		cmd.KeepAlive = keepAlive
	} else {
		req.ControllerID = data.ControllerID
	}
	q, err := f.Dial(ctx, addr, req.Marshal())
	if err != nil {
		return nil, 0, err
	}
	result, err := q.run(ctx, "Connect", cmd.SQE(), data.Marshal())
	if err != nil {
		return nil, 0, errors.Join(err, q.Close())
	}
	return q, uint16(result), nil
}

// enable starts the controller, and waits until it is ready.
func (h *Host) enable(ctx context.Context) error {
	_, err := h.Admin.run(ctx, "enable the controller", nvme.PropertySet(nvme.PropCC, uint64(nvme.CCEntrySizes|nvme.CCEnable)), nil)
	for err == nil {
		var status uint64
		status, err = h.Admin.run(ctx, "wait for the controller", nvme.PropertyGet(nvme.PropCSTS), nil)
		if err != nil || nvme.CSTS(status).Ready() {
			break
		}
		time.Sleep(time.Millisecond)
		err = ctx.Err()
	}
	return err
}

func (h *Host) keepAlive() {
	for {
		select {
		case <-time.After(keepAlive / 3):
			_, _ = h.Admin.Do(context.Background(), Request{SQE: nvme.NewSQE(nvme.OpKeepAlive)}) // a failure shows in Done
		case <-h.Admin.Done():
			return
		}
	}
}

// Close disconnects both queues at once, without shutting the controller down.
func (h *Host) Close() error {
	var err error
	if h.IO != nil {
		err = h.IO.Close()
	}
	defer h.beating.Wait()
	return errors.Join(err, h.Admin.Close())
}

// run returns the result of a command that has to succeed.
func (q *Queue) run(ctx context.Context, what string, sqe nvme.SQE, data []byte) (uint64, error) {
	r, err := q.Do(ctx, Request{SQE: sqe, Data: data})
	if err == nil && r.Status != 0 {
		err = fmt.Errorf("offloadtest: %s: %w", what, r.Status)
	}
	return r.Result, err
}
