//go:build ibverbs && linux && cgo

package ibverbs

/*
#cgo LDFLAGS: -libverbs -lrdmacm -ldl
#include <stdlib.h>
#include "nvmf.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A device has a verbs context of its own, not the one that librdmacm shares
// across the process, so that it alone reads its asynchronous events. Its queue
// pairs are therefore tied to their connections by number.
type device struct {
	name    string
	context *C.struct_ibv_context
	attr    C.struct_ibv_device_attr
	pd      *C.struct_ibv_pd
	cm      *C.struct_rdma_event_channel
	sources []*source
	readers sync.WaitGroup
	vectors atomic.Uint32 // spreads completion queues over the interrupts

	// mu is held from taking an event until its object is found, and while a
	// connection identifier is destroyed.
	mu        sync.Mutex
	conns     map[*C.struct_rdma_cm_id]*conn
	listeners map[*C.struct_rdma_cm_id]*listener
	ctrls     map[uintptr]*ctrl
}

// Open opens the device with the given name.
func Open(name string) (verbs.Device, error) {
	d := &device{
		name:      name,
		conns:     make(map[*C.struct_rdma_cm_id]*conn),
		listeners: make(map[*C.struct_rdma_cm_id]*listener),
		ctrls:     make(map[uintptr]*ctrl),
	}
	if err := d.open(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *device) open() (err error) {
	if strings.ContainsRune(d.name, 0) {
		return syscall.ENODEV
	}
	name := C.CString(d.name)
	defer C.free(unsafe.Pointer(name))
	if d.context, err = C.nk_open(name); d.context == nil {
		return failure("ibv_open_device", err)
	}
	var attr C.struct_ibv_device_attr
	if err := check("ibv_query_device", C.ibv_query_device(d.context, &attr)); err != nil {
		return err
	}
	d.attr = attr
	if d.pd, err = C.ibv_alloc_pd(d.context); d.pd == nil {
		return failure("ibv_alloc_pd", err)
	}
	if d.cm, err = C.rdma_create_event_channel(); d.cm == nil {
		return failure("rdma_create_event_channel (is the module rdma_ucm loaded?)", err)
	}
	if err := d.read(d.context.async_fd, d.takeAsyncEvent); err != nil {
		return err
	}
	return d.read(d.cm.fd, d.takeCMEvent)
}

// read starts a goroutine that takes the events of fd until Close.
func (d *device) read(fd C.int, take func() C.int) error {
	s, err := newSource(fd, take)
	if err != nil {
		return err
	}
	d.sources = append(d.sources, s)
	d.readers.Go(func() {
		for {
			switch err := s.next(); {
			case err == nil:
			case errors.Is(err, syscall.EIO), !errors.As(err, new(syscall.Errno)):
				d.failWhere(err, func(*conn) bool { return true })
				return // the device is gone, or closed
			}
		}
	})
	return nil
}

func (d *device) Close() error {
	for _, s := range d.sources {
		s.close()
	}
	d.readers.Wait()
	d.mu.Lock()
	for _, c := range d.conns {
		c.destroyID()
	}
	d.mu.Unlock()
	if d.cm != nil {
		C.rdma_destroy_event_channel(d.cm)
	}
	var errs []error
	if d.pd != nil {
		errs = append(errs, check("ibv_dealloc_pd", C.ibv_dealloc_pd(d.pd)))
	}
	if d.context != nil {
		if rc, err := C.ibv_close_device(d.context); rc != 0 {
			errs = append(errs, failure("ibv_close_device", err))
		}
	}
	return errors.Join(errs...)
}

func (d *device) takeAsyncEvent() C.int {
	var e C.struct_nk_async_event
	d.mu.Lock()
	rc := C.nk_take_async_event(d.context, &e)
	ctrl := d.ctrls[uintptr(e.element)]
	d.mu.Unlock()
	if rc != 0 {
		return rc
	}
	var affected func(*conn) bool
	switch e._type {
	case C.IBV_EVENT_QP_FATAL, C.IBV_EVENT_QP_REQ_ERR, C.IBV_EVENT_QP_ACCESS_ERR:
		affected = func(c *conn) bool { return c.num == uint32(e.qp) }
	case C.IBV_EVENT_QP_LAST_WQE_REACHED:
		d.lastReceive(uint32(e.qp))
	case C.IBV_EVENT_CQ_ERR, C.IBV_EVENT_SRQ_ERR:
		affected = func(c *conn) bool { return c.srq.owns(uintptr(e.element)) }
	case C.IBV_EVENT_DEVICE_FATAL:
		affected = func(*conn) bool { return true }
	case C.NK_EVENT_PCI_ERR, C.NK_EVENT_TIMEOUT:
		if ctrl != nil {
			ctrl.failed(e._type == C.NK_EVENT_TIMEOUT)
		}
	}
	if affected != nil {
		d.failWhere(errors.New(C.GoString(C.ibv_event_type_str(uint32(e._type)))), affected)
	}
	return 0
}

func (d *device) lastReceive(qp uint32) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range d.conns {
		if c.last != nil && c.num == qp {
			c.last()
		}
	}
}

// failWhere reports err to the owners of the affected queue pairs.
func (d *device) failWhere(err error, affected func(*conn) bool) {
	var owners []func(error)
	d.mu.Lock()
	for _, c := range d.conns {
		if c.failed != nil && affected(c) {
			owners = append(owners, c.failed)
		}
	}
	d.mu.Unlock()
	for _, failed := range owners {
		failed(err)
	}
}

type region struct{ mr *C.struct_ibv_mr }

func (d *device) Register(b []byte, remote bool) (verbs.MR, error) {
	access := C.int(C.IBV_ACCESS_LOCAL_WRITE)
	if remote {
		access |= C.IBV_ACCESS_REMOTE_READ | C.IBV_ACCESS_REMOTE_WRITE | C.IBV_ACCESS_MW_BIND
	}
	if d.context.device.transport_type == C.IBV_TRANSPORT_IWARP {
		access |= C.IBV_ACCESS_REMOTE_WRITE // iWARP delivers an RDMA READ as a write
	}
	mr, err := C.nk_register(d.pd, unsafe.Pointer(unsafe.SliceData(b)), C.size_t(len(b)), access)
	if mr == nil {
		return nil, failure("ibv_reg_mr", err)
	}
	return region{mr}, nil
}

func (r region) LKey() uint32 { return uint32(r.mr.lkey) }
func (r region) RKey() uint32 { return uint32(r.mr.rkey) }
func (r region) Close() error { return check("ibv_dereg_mr", C.ibv_dereg_mr(r.mr)) }

// check turns the result of a function that returns an error number, of either
// sign, into an error.
func check(call string, rc C.int) error {
	if rc == 0 {
		return nil
	}
	return failure(call, syscall.Errno(max(rc, -rc)))
}

// failure names the call that failed with errno, which a library may leave nil.
func failure(call string, errno error) error {
	if errno == nil {
		errno = syscall.EIO
	}
	return fmt.Errorf("%s: %w", call, errno)
}
