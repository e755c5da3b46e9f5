//go:build ibverbs && linux && cgo

package ibverbs

// #include "nvmf.h"
import "C"

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

type native struct {
	dev   *device
	funcs *C.struct_nk_nvmf
	caps  verbs.NVMfCaps
}

func (d *device) Native() (verbs.Native, error) {
	funcs := new(C.struct_nk_nvmf)
	if missing := C.nk_nvmf_find(funcs); missing != nil {
		return nil, fmt.Errorf("libibverbs does not export %s: %w", C.GoString(missing), errors.ErrUnsupported)
	}
	var c C.struct_nk_nvmf_caps
	if err := check("ibv_query_device_ex", C.nk_nvmf_query(d.context, &c)); err != nil {
		return nil, err
	}
	if c.offload_type&0xf == 0 {
		return nil, fmt.Errorf("the device reports no NVMf offload type: %w", errors.ErrUnsupported)
	}
	return &native{dev: d, funcs: funcs, caps: verbs.NVMfCaps{
		Types:         uint32(c.offload_type),
		MaxCtrls:      uint32(c.max_backend_ctrls_total),
		MaxSRQCtrls:   uint32(c.max_srq_backend_ctrls),
		MaxNamespaces: uint32(c.max_srq_namespaces),
		MinStaging:    uint32(c.min_staging_buf_size),
		MaxIOSize:     uint32(c.max_io_sz),
		MinQueueDepth: uint16(c.min_nvme_queue_depth),
		MaxQueueDepth: uint16(c.max_nvme_queue_depth),
		MinIOCCSZ:     uint32(c.min_ioccsz),
		MaxIOCCSZ:     uint32(c.max_ioccsz),
		MaxICDOFF:     uint16(c.max_icdoff),
	}}, nil
}

func (n *native) Caps() verbs.NVMfCaps { return n.caps }

func mrSG(sg verbs.SG) C.struct_nk_mr_sg {
	return C.nk_sg(sg.MR.(region).mr, unsafe.Pointer(unsafe.SliceData(sg.Bytes)), C.uint64_t(len(sg.Bytes)))
}

func (s *srq) createNVMf(d *device, attr verbs.SRQAttr) (err error) {
	a := attr.NVMf
	attrs := C.struct_nk_nvmf_attrs{
		offload_ops:      C.uint32_t(a.Ops),
		max_namespaces:   C.uint32_t(a.MaxNamespaces),
		nvme_log_page_sz: C.uint8_t(a.LogPageSize),
		ioccsz:           C.uint32_t(a.IOCCSZ),
		icdoff:           C.uint16_t(a.ICDOFF),
		max_io_sz:        C.uint32_t(a.MaxIOSize),
		nvme_queue_depth: C.uint16_t(a.QueueDepth),
		staging_buf:      mrSG(a.Staging),
	}
	if s.srq, err = C.nk_nvmf_create_srq(d.pd, s.cq, C.uint32_t(attr.Receives), &attrs); s.srq == nil {
		return failure("ibv_create_srq_ex", err)
	}
	return nil
}

func (n *native) SetQP(qp verbs.QP, enable bool) error {
	return check("ibv_qp_set_nvmf", C.nk_set_qp(n.funcs, qp.(*conn).qp, C.bool(enable)))
}

type ctrl struct {
	*native
	srq    *C.struct_ibv_srq
	handle unsafe.Pointer
	failed func(timeout bool)
}

func (n *native) CreateCtrl(s verbs.SRQ, a verbs.CtrlAttr) (verbs.Ctrl, error) {
	attrs := C.struct_nk_ctrl_attrs{
		sq_buf:         mrSG(a.SQ),
		cq_buf:         mrSG(a.CQ),
		sqdb:           mrSG(a.SQDoorbell),
		cqdb:           mrSG(a.CQDoorbell),
		sqdb_ini:       C.uint16_t(a.SQTail),
		cqdb_ini:       C.uint16_t(a.CQHead),
		cmd_timeout_ms: C.uint16_t(a.TimeoutMillis),
	}
	c := &ctrl{native: n, srq: s.(*srq).srq, failed: a.Failed}
	n.dev.mu.Lock() // so that even an early event finds c
	defer n.dev.mu.Unlock()
	var err error
	if c.handle, err = C.nk_create_ctrl(n.funcs, c.srq, &attrs); c.handle == nil {
		return nil, failure("ibv_srq_create_nvme_ctrl", err)
	}
	n.dev.ctrls[uintptr(c.handle)] = c
	return c, nil
}

func (c *ctrl) Map(frontID uint32, blockSize uint16, backID uint32) error {
	return check("ibv_map_nvmf_nsid", C.nk_map_nsid(c.funcs, c.handle, C.uint32_t(frontID), C.uint16_t(blockSize), C.uint32_t(backID)))
}

func (c *ctrl) Unmap(frontID uint32) error {
	return check("ibv_unmap_nvmf_nsid", C.nk_unmap_nsid(c.funcs, c.handle, C.uint32_t(frontID)))
}

func (c *ctrl) Remove() error {
	c.dev.mu.Lock()
	defer c.dev.mu.Unlock()
	err := check("ibv_srq_remove_nvme_ctrl", C.nk_remove_ctrl(c.funcs, c.srq, c.handle))
	if err == nil {
		delete(c.dev.ctrls, uintptr(c.handle))
	}
	return err
}
