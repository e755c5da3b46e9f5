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
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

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
	stop    int // an eventfd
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
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	s := &srq{stop: stop}
	if err := s.create(d, attr); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *srq) create(d *device, attr verbs.SRQAttr) (err error) {
	if s.channel, err = C.ibv_create_comp_channel(d.context); s.channel == nil {
		return failure("ibv_create_comp_channel", err)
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

func (s *srq) Arm() error { return check("ibv_req_notify_cq", C.ibv_req_notify_cq(s.cq, 0)) }

// Wait blocks a thread rather than park in Go's poller. It is on the path of
// every I/O, and parking would cost more system calls and wake the runtime's
// monitor thread each time.
func (s *srq) Wait() error {
	rc := C.nk_wait_cq_event(s.channel, C.int(s.stop))
	if rc == C.ECANCELED {
		return net.ErrClosed
	}
	return check("ibv_get_cq_event", rc)
}

func (s *srq) Shutdown() {
	_, _ = unix.Write(s.stop, binary.NativeEndian.AppendUint64(nil, 1)) // it cannot be full
}

func (s *srq) Close() error {
	defer unix.Close(s.stop)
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
