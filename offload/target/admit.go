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
	rejectLength     rejection = 1
	rejectFormat     rejection = 2
	rejectQueueID    rejection = 3
	rejectSendSize   rejection = 4
	rejectRecvSize   rejection = 5
	rejectResources  rejection = 6
	rejectController rejection = 9
)

// admit answers a request of the RDMA connection manager.
func (srv *Server) admit(conn *offload.ConnRequest) {
	req, status, err := srv.parseRequest(conn.PrivateData)
	if err == nil {
		status, err = srv.startQueue(conn, req)
	}
	if err != nil {
		srv.refuse(conn.RemoteAddr, err)
		// This fails only if the host has gone.
		_ = conn.Reject(le.AppendUint16(make([]byte, 2), uint16(status)))
	}
}

func (srv *Server) parseRequest(b []byte) (req nvme.RDMARequest, _ rejection, _ error) {
	if len(b) < nvme.RDMAPrivateDataSize {
		return req, rejectLength, fmt.Errorf("the request has %d bytes of private data, not %d", len(b), nvme.RDMAPrivateDataSize)
	}
	req = nvme.ParseRDMARequest((*[nvme.RDMAPrivateDataSize]byte)(b))
	limit := adminDepth
	if req.QID != 0 {
		limit = srv.cfg.QueueDepth
	}
	switch depth := int(req.SQSize) + 1; {
	case req.Format != 0:
		return req, rejectFormat, fmt.Errorf("the request has format %d", req.Format)
	case int(req.QID) > srv.cfg.MaxQueues:
		return req, rejectQueueID, fmt.Errorf("queue %d is past the limit of %d", req.QID, srv.cfg.MaxQueues)
	case depth < 2 || depth > limit:
		return req, rejectSendSize, fmt.Errorf("queue %d has %d entries, outside 2 to %d", req.QID, depth, limit)
	case req.Receives == 0:
		return req, rejectRecvSize, fmt.Errorf("queue %d has no room for a response", req.QID)
	}
	return req, 0, nil
}

func (srv *Server) startQueue(conn *offload.ConnRequest, req nvme.RDMARequest) (rejection, error) {
	q := &queue{srv: srv, id: req.QID, depth: int(req.SQSize) + 1, ended: make(chan struct{})}
	refused := Event{RemoteAddr: conn.RemoteAddr}
	if q.id != 0 {
		srv.mu.Lock()
		if s := srv.place(req, conn.RemoteAddr.Addr()); s != nil {
			q.srq, q.named, refused.Subsystem = s.srq.hold(), req.ControllerID != 0, s.cfg.NQN
		}
		srv.mu.Unlock()
		if q.srq == nil {
			return rejectController, fmt.Errorf("there is no controller for queue %d", q.id)
		}
	}
	q.ctx, q.cancel = context.WithCancelCause(srv.ctx)
	q.auth = srv.guard.Admit(conn.RemoteAddr, q.cancel)
	err := q.accept(conn)
	if err != nil {
		q.cancel(err)
		q.auth.Close()
		srv.release(q.srq)
	}
	srv.mu.Lock()
	defer srv.mu.Unlock()
	if err != nil {
		if errors.Is(err, syscall.ENOMEM) {
			refused.Err = err
			srv.reportRefusal(refused)
		}
		return rejectResources, err
	}
	srv.queues[q.qp] = q
	srv.unfinished = append(srv.unfinished, q)
	srv.serving.Go(q.serve)
	return 0, nil
}

// accept makes the queue pair, if need be in the place of one that is unfinished.
func (q *queue) accept(conn *offload.ConnRequest) (err error) {
	cfg := offload.QPConfig{QueueID: q.id, Depth: q.depth, PrivateData: make([]byte, nvme.RDMAPrivateDataSize)}
	le.PutUint16(cfg.PrivateData[2:], uint16(q.depth))
	if q.srq != nil {
		cfg.SRQ = q.srq.SRQ
	}
	if q.qp, err = conn.Accept(cfg); !errors.Is(err, syscall.ENOMEM) {
		return err
	}
	q.srv.mu.Lock()
	victim := q.srv.evict(q, func(other *queue) bool { return other.srq == q.srq })
	q.srv.mu.Unlock()
	if victim != nil {
		victim.qp.Close() // serve reports the error
		q.qp, err = conn.Accept(cfg)
	}
	return err
}

func (srv *Server) refuse(remote netip.AddrPort, why error) {
	srv.refused.Add(1)
	srv.log.Warn("queue refused", "remote", remote, "error", why)
}
