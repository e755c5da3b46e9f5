//go:build ibverbs && linux && cgo

package ibverbs

/*
#include <stdlib.h>
#include "shim.h"
*/
import "C"

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

const (
	backlog         = 128
	resolveMillis   = 5000
	maxRequestData  = 56 // what an InfiniBand request has room for
	rejectedByOwner = 28 // InfiniBand's "consumer reject"
)

func (d *device) takeCMEvent() C.int {
	e := new(C.struct_nk_cm_event)
	var failed func(error)
	var cause error
	d.mu.Lock()
	rc := C.nk_take_cm_event(d.cm, e)
	switch c := d.conns[e.id]; {
	case rc != 0:
	case e._type == C.RDMA_CM_EVENT_CONNECT_REQUEST:
		d.request(e)
	case c == nil:
		if l := d.listeners[e.id]; l != nil && e._type == C.RDMA_CM_EVENT_DEVICE_REMOVAL {
			l.end(fmt.Errorf("the device was removed: %w", net.ErrClosed))
		}
	case c.dialing != nil:
		c.dialing <- e
		if e._type != C.RDMA_CM_EVENT_ADDR_RESOLVED && e._type != C.RDMA_CM_EVENT_ROUTE_RESOLVED {
			c.dialing = nil
		}
	case c.leaving && e._type == C.RDMA_CM_EVENT_ESTABLISHED:
		// A host's first capsule can overtake the end of the handshake, and
		// until that ends, rdma_disconnect tells the host nothing.
		C.rdma_disconnect(c.id)
	default:
		if cause = eventError(e); cause != nil {
			failed, c.err = c.failed, cmp.Or(c.err, cause)
		}
	}
	d.mu.Unlock()
	if failed != nil {
		failed(cause)
	}
	return rc
}

// eventError returns how an event ends a connection, or nil if it does not.
func eventError(e *C.struct_nk_cm_event) error {
	name := C.GoString(C.rdma_event_str(uint32(e._type)))
	switch e._type {
	case C.RDMA_CM_EVENT_ADDR_RESOLVED, C.RDMA_CM_EVENT_ROUTE_RESOLVED, C.RDMA_CM_EVENT_CONNECT_RESPONSE,
		C.RDMA_CM_EVENT_ESTABLISHED, C.RDMA_CM_EVENT_TIMEWAIT_EXIT:
		return nil
	case C.RDMA_CM_EVENT_DISCONNECTED:
		return verbs.ErrDisconnected
	case C.RDMA_CM_EVENT_REJECTED:
		if e.status == rejectedByOwner || e.status == -C.ECONNREFUSED { // the latter on iWARP
			return &verbs.RejectError{PrivateData: privateData(e)}
		}
		return failure(name, syscall.ECONNREFUSED)
	}
	if e.status < 0 {
		return check(name, e.status)
	}
	return failure(name, syscall.ECONNABORTED)
}

func privateData(e *C.struct_nk_cm_event) []byte {
	return C.GoBytes(unsafe.Pointer(&e.private_data), C.int(e.private_len))
}

// serves reports whether the connection manager has chosen d for id.
func (d *device) serves(id *C.struct_rdma_cm_id) bool {
	return id.verbs != nil && C.GoString(C.ibv_get_device_name(id.verbs.device)) == d.name
}

// request queues a connection request, or rejects it. It needs d.mu.
func (d *device) request(e *C.struct_nk_cm_event) {
	c := &conn{dev: d, id: e.id, remote: addrPort(C.rdma_get_peer_addr(e.id)), private: privateData(e)}
	c.limitReads(e.responder_resources, e.initiator_depth)
	d.conns[c.id] = c
	if l := d.listeners[e.listener]; l != nil && d.serves(c.id) && len(l.requests) < backlog {
		l.requests <- c
		return
	}
	_ = c.reject(nil) // fails only if the peer has gone
}

func (d *device) newID() (*C.struct_rdma_cm_id, error) {
	var id *C.struct_rdma_cm_id
	if rc, err := C.rdma_create_id(d.cm, &id, nil, C.RDMA_PS_TCP); rc != 0 {
		return nil, failure("rdma_create_id", err)
	}
	return id, nil
}

type listener struct {
	dev      *device
	id       *C.struct_rdma_cm_id
	addr     netip.AddrPort
	requests chan *conn
	done     chan struct{}
	err      error // set before done is closed
}

func (d *device) Listen(addr netip.AddrPort) (verbs.Listener, error) {
	sa, err := sockaddr(addr)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	id, err := d.newID()
	if err != nil {
		return nil, err
	}
	if rc, errno := C.rdma_bind_addr(id, sa); rc != 0 {
		err = failure("rdma_bind_addr", errno)
	} else if id.verbs != nil && !d.serves(id) {
		err = fmt.Errorf("the address belongs to another device: %w", syscall.EADDRNOTAVAIL)
	} else if rc, errno := C.rdma_listen(id, backlog); rc != 0 {
		err = failure("rdma_listen", errno)
	}
	if err != nil {
		C.rdma_destroy_id(id)
		return nil, err
	}
	l := &listener{
		dev:      d,
		id:       id,
		addr:     netip.AddrPortFrom(addr.Addr(), addrPort(C.rdma_get_local_addr(id)).Port()),
		requests: make(chan *conn, backlog),
		done:     make(chan struct{}),
	}
	d.listeners[id] = l
	return l, nil
}

func (l *listener) Addr() netip.AddrPort { return l.addr }

func (l *listener) Next(ctx context.Context) (verbs.Request, error) {
	select {
	case c := <-l.requests:
		return c, nil
	case <-l.done:
		return nil, l.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *listener) Close() error {
	l.dev.mu.Lock()
	defer l.dev.mu.Unlock()
	l.end(net.ErrClosed)
	return nil
}

// end needs dev.mu.
func (l *listener) end(err error) {
	if l.err != nil {
		return
	}
	l.err = err
	close(l.done)
	delete(l.dev.listeners, l.id)
	C.rdma_destroy_id(l.id)
	for {
		select {
		case c := <-l.requests:
			_ = c.reject(nil)
		default:
			return
		}
	}
}

func (d *device) Dial(ctx context.Context, addr netip.AddrPort, attr verbs.QPAttr) (verbs.QP, []byte, error) {
	if len(attr.PrivateData) > maxRequestData {
		return nil, nil, fmt.Errorf("more than %d bytes of private data: %w", maxRequestData, syscall.EINVAL)
	}
	id, err := d.newID()
	if err != nil {
		return nil, nil, err
	}
	events := make(chan *C.struct_nk_cm_event, 3) // address, route and the outcome
	c := &conn{dev: d, id: id, remote: addr, dialing: events}
	d.mu.Lock()
	d.conns[id] = c
	d.mu.Unlock()
	if err := c.dial(ctx, attr, events); err != nil {
		return nil, nil, errors.Join(err, c.Close())
	}
	return c, c.private, nil
}

func (c *conn) dial(ctx context.Context, attr verbs.QPAttr, events <-chan *C.struct_nk_cm_event) error {
	var e *C.struct_nk_cm_event
	await := func(call string, rc C.int, errno error) error {
		if rc != 0 {
			return failure(call, errno)
		}
		select {
		case e = <-events:
			return eventError(e)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	sa, err := sockaddr(c.remote)
	if err != nil {
		return err
	}
	rc, errno := C.rdma_resolve_addr(c.id, nil, sa, resolveMillis)
	if err := await("rdma_resolve_addr", rc, errno); err != nil {
		return err
	}
	if !c.dev.serves(c.id) {
		return fmt.Errorf("the route is through another device: %w", syscall.ENETUNREACH)
	}
	rc, errno = C.rdma_resolve_route(c.id, resolveMillis)
	if err := await("rdma_resolve_route", rc, errno); err != nil {
		return err
	}
	if _, err := c.CreateQP(attr); err != nil {
		return err
	}
	if err := c.advance(C.IBV_QPS_INIT, 0); err != nil {
		return err
	}
	c.limitReads(math.MaxUint8-1, 0) // the maximum itself has a special meaning
	param := c.param()
	defer C.free(param.private_data)
	rc, errno = C.rdma_connect(c.id, param)
	if err := await("rdma_connect", rc, errno); err != nil {
		return err
	}
	c.private = privateData(e)
	if e._type == C.RDMA_CM_EVENT_ESTABLISHED {
		return nil // on iWARP, the kernel has done the rest
	}
	if err := c.ready(); err != nil {
		return err
	}
	if rc, errno := C.rdma_establish(c.id); rc != 0 {
		return failure("rdma_establish", errno)
	}
	return nil
}
