package target

import (
	"math/bits"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	version  = nvme.Version14
	firmware = "1"

	// The structures that a command set adds. Hosts ask whatever the version.
	cnsSetNamespace  nvme.CNS = 0x05
	cnsSetController nvme.CNS = 0x06
)

func (c *controller) identify(cmd command) reply {
	cns, nsid := cmd.CNS(), cmd.NSID()
	if cns == nvme.CNSController {
		return cmd.send(c.describe().Marshal())
	}
	if c.discovery {
		return failure(nvme.StatusInvalidField)
	}
	switch ns := c.t.lookup(nsid); cns {
	case nvme.CNSNamespace:
		switch {
		case ns != nil:
			id := nvme.Namespace{Blocks: ns.blocks, BlockSize: ns.blockSize, Shared: true, NGUID: ns.UUID}
			return cmd.send(id.Marshal())
		case nsid >= 1 && nsid <= MaxNamespaceID: // inactive
			return cmd.send(make([]byte, nvme.IdentifySize))
		}
		return failure(nvme.StatusInvalidNamespace)
	case nvme.CNSNamespaceDescriptors:
		if ns == nil {
			return failure(nvme.StatusInvalidNamespace)
		}
		return cmd.send(nvme.MarshalNamespaceDescriptors(ns.UUID))
	case nvme.CNSActiveNamespaces:
		if nsid >= nvme.AllNamespaces-1 {
			return failure(nvme.StatusInvalidNamespace)
		}
		return cmd.send(nvme.MarshalNamespaceList(c.t.activeAfter(nsid)))
	case cnsSetNamespace, cnsSetController:
		if commandSet := cmd.CDW(11) >> 24; commandSet == 0 {
			return cmd.send(make([]byte, nvme.IdentifySize))
		}
	}
	return failure(nvme.StatusInvalidField)
}

func (t *Target) activeAfter(nsid uint32) []uint32 {
	t.mu.Lock()
	defer t.mu.Unlock()
	var ids []uint32
	for _, ns := range t.active() {
		if ns.ID > nsid {
			ids = append(ids, ns.ID)
		}
	}
	return ids
}

// describe returns the Identify Controller data structure (Figure 312).
func (c *controller) describe() *nvme.Controller {
	cfg := &c.t.cfg
	_, events := c.notice()
	id := &nvme.Controller{
		Serial:   cfg.Serial,
		Model:    cfg.Model,
		Firmware: firmware,
		MDTS:     uint8(bits.Len(uint(cfg.SRQ.MaxIOSize/minPage)) - 1),
		CNTLID:   c.id,
		Version:  version,
		OAES:     events,
		AERL:     maxEventRequests - 1,
		LPA:      nvme.LPAExtendedData,
		KAS:      uint16(keepAliveStep / (100 * time.Millisecond)),
		MAXCMD:   uint16(c.maxDepth()),
		SGLS:     nvme.SGLSSupported | nvme.SGLSKeyed | nvme.SGLSOffset,
		MSDBD:    1,
	}
	if c.discovery {
		id.Type, id.NQN = nvme.ControllerDiscovery, fabrics.DiscoveryNQN
		return id
	}
	const (
		manyPortsAndControllers = 1<<0 | 1<<1
		longHostID              = 1 << 0
		oneReadOnlySlot         = 1<<1 | 1<<0
		effectsLog              = 1 << 1
		cacheWithFlushAll       = 3<<1 | 1<<0
		capsuleUnit             = 16
	)
	id.Type, id.NQN = nvme.ControllerIO, cfg.NQN
	id.CMIC, id.CTRATT, id.FRMW, id.VWC = manyPortsAndControllers, longHostID, oneReadOnlySlot, cacheWithFlushAll
	id.LPA |= effectsLog
	id.ACL = 3
	id.SQES, id.CQES = 0x66, 0x44 // least and greatest, as powers of two
	id.NN = MaxNamespaceID
	id.IOCCSZ, id.IORCSZ = uint32(cfg.SRQ.CapsuleSize/capsuleUnit), nvme.CQESize/capsuleUnit
	id.ICDOFF = uint16(cfg.SRQ.DataOffset / capsuleUnit)
	return id
}
