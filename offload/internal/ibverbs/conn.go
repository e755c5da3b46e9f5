//go:build ibverbs && linux && cgo

package ibverbs

/*
#cgo noescape nk_post_send
#cgo nocallback nk_post_send
#include <stdlib.h>
#include "shim.h"
*/
import "C"

import (
	"net"
	"net/netip"
	"unsafe"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A conn is a connection identifier and, in time, its queue pair. It is a
// verbs.Request and a verbs.QP.
type conn struct {
	dev     *device
	remote  netip.AddrPort
	private []byte // from the peer
	reply   []byte // for the peer
	qp      *C.struct_ibv_qp

	// The most RDMA READs that the queue pair serves and issues.
	serves, issues C.uint8_t

	// Written under dev.mu.
	id      *C.struct_rdma_cm_id // nil once destroyed
	num     uint32
	srq     *srq
	failed  func(error)
	last    func()                     // QPAttr.LastReceive
	leaving bool                       // Disconnect has been called
	err     error                      // the first failure
	dialing chan *C.struct_nk_cm_event // receives the events, during Dial
}

func (c *conn) RemoteAddr() netip.AddrPort { return c.remote }
func (c *conn) PrivateData() []byte        { return c.private }
func (c *conn) Num() uint32                { return c.num }

// limitReads takes the peer's wishes as far as the device allows.
func (c *conn) limitReads(serves, issues C.uint8_t) {
	c.serves = C.uint8_t(min(C.int(serves), c.dev.attr.max_qp_rd_atom))
	c.issues = C.uint8_t(min(C.int(issues), c.dev.attr.max_qp_init_rd_atom))
}

func (c *conn) CreateQP(attr verbs.QPAttr) (verbs.QP, error) {
	s := attr.SRQ.(*srq)
	init := C.struct_ibv_qp_init_attr{
		send_cq: s.cq,
		recv_cq: s.cq,
		srq:     s.srq,
		qp_type: C.IBV_QPT_RC,
		cap:     C.struct_ibv_qp_cap{max_send_wr: C.uint32_t(attr.Sends), max_send_sge: 1, max_inline_data: verbs.InlineSize},
	}
	qp, err := C.ibv_create_qp(c.dev.pd, &init)
	if qp == nil {
		return nil, failure("ibv_create_qp", err)
	}
	c.dev.mu.Lock()
	defer c.dev.mu.Unlock()
	c.qp, c.num, c.srq, c.reply = qp, uint32(qp.qp_num), s, attr.PrivateData
	c.failed, c.last = attr.Failed, attr.LastReceive
	return c, nil
}

func (c *conn) advance(state uint32, reads C.uint8_t) error {
	return check("ibv_modify_qp", C.nk_advance(c.id, c.qp, state, reads))
}

// ready brings the queue pair to the state in which it sends.
func (c *conn) ready() error {
	if err := c.advance(C.IBV_QPS_INIT, 0); err != nil {
		return err
	}
	if err := c.advance(C.IBV_QPS_RTR, c.serves); err != nil {
		return err
	}
	return c.advance(C.IBV_QPS_RTS, c.issues)
}

// param returns the parameters for the peer. The caller frees their private data.
func (c *conn) param() *C.struct_rdma_conn_param {
	const most = 7 // retries; for "receiver not ready", without end
	return &C.struct_rdma_conn_param{
		private_data:        C.CBytes(c.reply),
		private_data_len:    C.uint8_t(len(c.reply)),
		responder_resources: c.serves,
		initiator_depth:     c.issues,
		flow_control:        1,
		retry_count:         most,
		rnr_retry_count:     most,
		srq:                 1,
		qp_num:              C.uint32_t(c.num),
	}
}

func (c *conn) Accept() error {
	c.dev.mu.Lock()
	err := c.err
	c.dev.mu.Unlock()
	if err != nil {
		return err // the host gave up before there was a queue pair to tell
	}
	if err := c.ready(); err != nil {
		return err
	}
	param := c.param()
	defer C.free(param.private_data)
	if rc, err := C.rdma_accept(c.id, param); rc != 0 {
		return failure("rdma_accept", err)
	}
	return nil
}

func (c *conn) Reject(private []byte) error {
	c.dev.mu.Lock()
	defer c.dev.mu.Unlock()
	return c.reject(private)
}

// reject needs dev.mu.
func (c *conn) reject(private []byte) error {
	if c.id == nil {
		return net.ErrClosed
	}
	defer c.destroyID()
	if rc, err := C.rdma_reject(c.id, unsafe.Pointer(unsafe.SliceData(private)), C.uint8_t(len(private))); rc != 0 {
		return failure("rdma_reject", err)
	}
	return nil
}

// destroyID needs dev.mu.
func (c *conn) destroyID() {
	if c.id != nil {
		delete(c.dev.conns, c.id)
		C.rdma_destroy_id(c.id)
		c.id = nil
	}
}

func (c *conn) PostSend(wrs []verbs.SendWR) error {
	p := (*C.struct_nk_send)(unsafe.Pointer(unsafe.SliceData(wrs)))
	return check("ibv_post_send", C.nk_post_send(c.qp, p, C.int(len(wrs))))
}

func (c *conn) Disconnect() {
	c.dev.mu.Lock()
	defer c.dev.mu.Unlock()
	c.leaving = true
	C.nk_disconnect(c.id, c.qp)
}

func (c *conn) Close() (err error) {
	if c.qp != nil {
		err = check("ibv_destroy_qp", C.ibv_destroy_qp(c.qp))
	}
	c.dev.mu.Lock()
	defer c.dev.mu.Unlock()
	c.destroyID()
	return err
}

type window struct {
	mw   *C.struct_ibv_mw
	rkey uint32
}

func (c *conn) Bind(mr verbs.MR, b []byte) (verbs.MR, error) {
	mw, err := C.ibv_alloc_mw(c.dev.pd, C.IBV_MW_TYPE_2)
	if mw == nil {
		return nil, failure("ibv_alloc_mw", err)
	}
	rkey := C.ibv_inc_rkey(mw.rkey)
	if rc := C.nk_bind(c.qp, mw, mr.(region).mr, C.uint64_t(verbs.Addr(b)), C.uint64_t(len(b)), rkey); rc != 0 {
		C.ibv_dealloc_mw(mw)
		return nil, check("bind a window", rc)
	}
	return window{mw, uint32(rkey)}, nil
}

func (window) LKey() uint32   { return 0 }
func (w window) RKey() uint32 { return w.rkey }
func (w window) Close() error { return check("ibv_dealloc_mw", C.ibv_dealloc_mw(w.mw)) }
