package offloadtest

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/inband"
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

	clients [2]*inband.Client // by queue ID; nil without that queue
	proving sync.Mutex        // guards them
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
	return f.ConnectWith(ctx, entry, host, nil)
}

// ConnectWith is like [Fabric.Connect], for a host that has secrets. If it or the
// target does not accept the other, the error wraps [fabrics.ErrAuthentication].
func (f *Fabric) ConnectWith(ctx context.Context, entry fabrics.Entry, host fabrics.Host, credentials fabrics.CredentialsFunc) (*Host, error) {
	h := new(Host)
	data := nvme.ConnectData{Host: host, Subsystem: entry.NQN, ControllerID: nvme.DynamicController}
	var err error
	if h.Admin, h.ControllerID, err = h.connectQueue(ctx, f, entry.Addr, 0, data, credentials); err != nil {
		return nil, err
	}
	h.beating.Go(h.keepAlive)
	if err = h.enable(ctx); err == nil && entry.NQN != fabrics.DiscoveryNQN {
		data.ControllerID = h.ControllerID
		h.IO, _, err = h.connectQueue(ctx, f, entry.Addr, 1, data, credentials)
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// connectQueue dials a queue, sends its Connect, which names the controller, and
// authenticates.
func (h *Host) connectQueue(ctx context.Context, f *Fabric, addr netip.AddrPort, id uint16, data nvme.ConnectData, credentials fabrics.CredentialsFunc) (*Queue, uint16, error) {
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
	client := &inband.Client{
		Association: fabrics.Association{Host: data.Host.NQN, Subsystem: data.Subsystem, Remote: addr},
		Credentials: credentials,
		Do: func(ctx context.Context, sqe nvme.SQE, data []byte) error {
			_, err := q.run(ctx, "authenticate", sqe, data)
			return err
		},
	}
	result, err := q.run(ctx, "Connect", cmd.SQE(), data.Marshal())
	if err == nil {
		_, err = client.Connected(ctx, result)
	}
	if err != nil {
		return nil, 0, errors.Join(err, q.Close())
	}
	h.clients[id] = client
	return q, uint16(result), nil
}

// Authenticate authenticates again on each queue, with the secrets that the hook of
// [Fabric.ConnectWith] gives now.
func (h *Host) Authenticate(ctx context.Context) error {
	h.proving.Lock()
	defer h.proving.Unlock()
	for _, c := range h.clients {
		if c == nil {
			continue
		}
		if _, err := c.Authenticate(ctx); err != nil {
			return err
		}
	}
	return nil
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
