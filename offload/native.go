package offload

import (
	"math"
	"math/bits"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// This file is the native provider. It puts the package's values into the terms
// of the proposed verbs.

func nativeCaps(c verbs.NVMfCaps) Caps {
	fit := func(n uint32, unit uint64) int { return int(min(uint64(n)*unit, math.MaxInt32)) }
	caps := Caps{
		MaxBackends:       fit(c.MaxCtrls, 1),
		MaxBackendsPerSRQ: fit(c.MaxSRQCtrls, 1),
		MaxNamespaces:     fit(c.MaxNamespaces, 1),
		MinStagingSize:    fit(c.MinStaging, 1),
		MaxIOSize:         fit(c.MaxIOSize, 1),
		MinQueueDepth:     int(c.MinQueueDepth),
		MaxQueueDepth:     int(c.MaxQueueDepth),
		MinCapsuleSize:    max(fit(c.MinIOCCSZ, capsuleUnit), nvme.SQESize),
		MaxCapsuleSize:    fit(c.MaxIOCCSZ, capsuleUnit),
		MaxDataOffset:     int(c.MaxICDOFF) * capsuleUnit,
	}
	for bit, ops := range opSets {
		if c.Types&(1<<bit) != 0 {
			caps.Ops = append(caps.Ops, ops)
		}
	}
	return caps
}

func (c SRQConfig) nativeAttr() *verbs.NVMfAttr {
	return &verbs.NVMfAttr{
		Ops:           uint32(c.Ops),
		MaxNamespaces: uint32(c.MaxNamespaces),
		LogPageSize:   uint8(bits.TrailingZeros(uint(c.PageSize / minPageSize))),
		IOCCSZ:        uint32(c.CapsuleSize / capsuleUnit),
		ICDOFF:        uint16(c.DataOffset / capsuleUnit),
		MaxIOSize:     uint32(c.MaxIOSize),
		QueueDepth:    uint16(c.QueueDepth),
		Staging:       c.Staging.sg(),
	}
}

func (b *Backend) createCtrl() (err error) {
	s := b.srq
	attr := verbs.CtrlAttr{
		SQTail:        uint16(b.cfg.SQTail),
		CQHead:        uint16(b.cfg.CQHead),
		TimeoutMillis: uint16((b.cfg.Timeout + time.Millisecond - 1).Milliseconds()),
		Failed: func(timeout bool) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if timeout {
				b.failTimeout()
			} else {
				b.fail(PCIError, errorf(syscall.EIO, "the adapter cannot reach the drive"))
			}
		},
	}
	for i, sg := range []*verbs.SG{&attr.SQ, &attr.CQ, &attr.SQDoorbell, &attr.CQDoorbell} {
		r, err := s.dev.register(b.cfg.spans()[i])
		if err != nil {
			return err
		}
		b.regions, *sg = append(b.regions, r), r.sg()
	}
	if b.ctrl, err = s.dev.native.CreateCtrl(s.hw, attr); err != nil {
		return errorf(err, "create the back end")
	}
	return nil
}
