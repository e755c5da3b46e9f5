//go:build ibverbs && linux && cgo

package ibverbs

/*
#cgo noescape nk_poll
#cgo nocallback nk_poll
#cgo noescape nk_post_recv
#cgo nocallback nk_post_recv
#include "shim.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"syscall"
	"unsafe"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// These compile only if Go and C agree on the sizes.
var (
	_ [C.sizeof_struct_nk_send]byte       = [unsafe.Sizeof(verbs.SendWR{})]byte{}
	_ [C.sizeof_struct_nk_recv]byte       = [unsafe.Sizeof(verbs.RecvWR{})]byte{}
	_ [C.sizeof_struct_nk_completion]byte = [unsafe.Sizeof(verbs.Completion{})]byte{}
)

type srq struct {
	channel *C.struct_ibv_comp_channel
	events  *source
	cq      *C.struct_ibv_cq
	srq     *C.struct_ibv_srq
}

func (d *device) CreateSRQ(attr verbs.SRQAttr) (verbs.SRQ, error) {
	switch {
	case attr.Receives > int(d.attr.max_srq_wr):
		return nil, fmt.Errorf("%d receive buffers are needed, and the device allows %d: %w",
			attr.Receives, d.attr.max_srq_wr, errors.ErrUnsupported)
	case attr.Completions > int(d.attr.max_cqe):
		return nil, fmt.Errorf("%d completion entries are needed, and the device allows %d: %w",
			attr.Completions, d.attr.max_cqe, syscall.EINVAL)
	}
	s := new(srq)
	if err := s.create(d, attr); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *srq) create(d *device, attr verbs.SRQAttr) (err error) {
	if s.channel, err = C.ibv_create_comp_channel(d.context); s.channel == nil {
		return failure("ibv_create_comp_channel", err)
	}
	if s.events, err = newSource(s.channel.fd, func() C.int { return C.nk_take_cq_event(s.channel) }); err != nil {
		return err
	}
	vector := d.vectors.Add(1) % uint32(max(d.context.num_comp_vectors, 1))
	if s.cq, err = C.ibv_create_cq(d.context, C.int(attr.Completions), nil, s.channel, C.int(vector)); s.cq == nil {
		return failure("ibv_create_cq", err)
	}
	if attr.NVMf != nil {
		return s.createNVMf(d, attr)
	}
	init := C.struct_ibv_srq_init_attr{attr: C.struct_ibv_srq_attr{max_wr: C.uint32_t(attr.Receives), max_sge: 1}}
	if s.srq, err = C.ibv_create_srq(d.pd, &init); s.srq == nil {
		return failure("ibv_create_srq", err)
	}
	return nil
}

// owns reports whether the element of an event is a part of s.
func (s *srq) owns(element uintptr) bool {
	return element == uintptr(unsafe.Pointer(s.cq)) || element == uintptr(unsafe.Pointer(s.srq))
}

func (s *srq) PostRecv(wrs []verbs.RecvWR) error {
	p := (*C.struct_nk_recv)(unsafe.Pointer(unsafe.SliceData(wrs)))
	return check("ibv_post_srq_recv", C.nk_post_recv(s.srq, p, C.int(len(wrs))))
}

func (s *srq) Poll(wc []verbs.Completion) (int, error) {
	p := (*C.struct_nk_completion)(unsafe.Pointer(unsafe.SliceData(wc)))
	n := C.nk_poll(s.cq, p, C.int(len(wc)))
	if n < 0 {
		return 0, failure("ibv_poll_cq", nil)
	}
	return int(n), nil
}

func (s *srq) Arm() error  { return check("ibv_req_notify_cq", C.ibv_req_notify_cq(s.cq, 0)) }
func (s *srq) Wait() error { return s.events.next() }
func (s *srq) Shutdown()   { s.events.close() }

func (s *srq) Close() error {
	if s.events != nil {
		s.events.close()
	}
	if s.srq != nil {
		if err := check("ibv_destroy_srq", C.ibv_destroy_srq(s.srq)); err != nil {
			return err
		}
	}
	if s.cq != nil {
		if err := check("ibv_destroy_cq", C.ibv_destroy_cq(s.cq)); err != nil {
			return err
		}
	}
	if s.channel != nil {
		return check("ibv_destroy_comp_channel", C.ibv_destroy_comp_channel(s.channel))
	}
	return nil
}
