package target

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A rejection is a status of the NVMe RDMA transport's reject message.
type rejection uint16

const (
	rejectLength    rejection = 1
	rejectFormat    rejection = 2
	rejectQueueID   rejection = 3
	rejectSendSize  rejection = 4
	rejectRecvSize  rejection = 5
	rejectResources rejection = 6
)

// admit answers a request of the RDMA connection manager.
func (t *Target) admit(req *offload.ConnRequest) {
	cfg, status, err := t.parseRequest(req.PrivateData)
	var qp *offload.QP
	if err == nil {
		status = rejectResources
		qp, err = req.Accept(cfg)
		if errors.Is(err, syscall.ENOMEM) && t.evict(cfg.QueueID == 0) {
			qp, err = req.Accept(cfg)
		}
	}
	if err != nil {
		t.refuse(req.RemoteAddr, err)
		// This fails only if the host has gone.
		_ = req.Reject(le.AppendUint16(make([]byte, 2), uint16(status)))
		return
	}
	q := &queue{t: t, qp: qp, id: cfg.QueueID, depth: cfg.Depth, ended: make(chan struct{})}
	q.ctx, q.cancel = context.WithCancelCause(t.ctx)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queues++
	t.unconnected = append(t.unconnected, q)
	t.serving.Go(q.serve)
}

// evict closes the oldest admin or I/O queue that has sent nothing, so that such
// queues cannot keep a host out. It reports whether there was one.
func (t *Target) evict(admin bool) bool {
	t.mu.Lock()
	i := slices.IndexFunc(t.unconnected, func(q *queue) bool { return (q.id == 0) == admin })
	if i < 0 {
		t.mu.Unlock()
		return false
	}
	q := t.unconnected[i]
	t.unconnected = slices.Delete(t.unconnected, i, i+1)
	t.mu.Unlock()
	disconnect([]*queue{q}, errNoConnect)
	return true
}

func (t *Target) parseRequest(b []byte) (offload.QPConfig, rejection, error) {
	var cfg offload.QPConfig
	if len(b) < nvme.RDMAPrivateDataSize {
		return cfg, rejectLength, fmt.Errorf("the request has %d bytes of private data, not %d", len(b), nvme.RDMAPrivateDataSize)
	}
	req := nvme.ParseRDMARequest((*[nvme.RDMAPrivateDataSize]byte)(b))
	cfg.QueueID, cfg.Depth = req.QID, int(req.SQSize)+1
	limit := adminDepth
	if cfg.QueueID != 0 {
		cfg.SRQ, limit = t.srq, t.cfg.QueueDepth
	}
	switch {
	case req.Format != 0:
		return cfg, rejectFormat, fmt.Errorf("the request has format %d", req.Format)
	case int(cfg.QueueID) > t.cfg.MaxQueues:
		return cfg, rejectQueueID, fmt.Errorf("queue %d is past the limit of %d", cfg.QueueID, t.cfg.MaxQueues)
	case cfg.Depth < 2 || cfg.Depth > limit:
		return cfg, rejectSendSize, fmt.Errorf("queue %d has %d entries, outside 2 to %d", cfg.QueueID, cfg.Depth, limit)
	case req.Receives == 0:
		return cfg, rejectRecvSize, fmt.Errorf("queue %d has no room for a response", cfg.QueueID)
	}
	cfg.PrivateData = make([]byte, nvme.RDMAPrivateDataSize)
	le.PutUint16(cfg.PrivateData[2:], uint16(cfg.Depth))
	return cfg, 0, nil
}

func (t *Target) refuse(remote netip.AddrPort, why error) {
	t.refused.Add(1)
	t.log.Warn("queue refused", "remote", remote, "error", why)
}
