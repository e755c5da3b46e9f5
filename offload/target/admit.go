package target

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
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
	if err == nil {
		status, err = rejectResources, t.startQueue(req, cfg)
	}
	if err != nil {
		t.refuse(req.RemoteAddr, err)
		// This fails only if the host has gone.
		_ = req.Reject(le.AppendUint16(make([]byte, 2), uint16(status)))
	}
}

func (t *Target) startQueue(req *offload.ConnRequest, cfg offload.QPConfig) (err error) {
	q := &queue{t: t, id: cfg.QueueID, depth: cfg.Depth, ended: make(chan struct{})}
	q.ctx, q.cancel = context.WithCancelCause(t.ctx)
	q.auth = t.guard.Admit(req.RemoteAddr, q.cancel)
	if q.qp, err = req.Accept(cfg); errors.Is(err, syscall.ENOMEM) {
		t.mu.Lock()
		victim := t.evict(q, func(other *queue) bool { return (other.id == 0) == (q.id == 0) })
		t.mu.Unlock()
		if victim != nil {
			victim.qp.Close() // serve reports the error
			q.qp, err = req.Accept(cfg)
		}
	}
	if err != nil {
		q.cancel(err)
		q.auth.Close()
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queues++
	t.unfinished = append(t.unfinished, q)
	t.serving.Go(q.serve)
	return nil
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
