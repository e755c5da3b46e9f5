package target

import (
	"math"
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
	data, status := c.dataStructure(cmd)
	if !status.OK() {
		return failure(status)
	}
	return cmd.send(data)
}

// dataStructure returns what an Identify command asks for.
func (c *controller) dataStructure(cmd command) ([]byte, nvme.Status) {
	c.srv.mu.Lock()
	defer c.srv.mu.Unlock()
	cns, nsid := cmd.CNS(), cmd.NSID()
	if cns == nvme.CNSController {
		return c.describe().Marshal(), nvme.StatusSuccess
	}
	if c.isDiscovery() {
		return nil, nvme.StatusInvalidField
	}
	switch ns := c.sub.lookup(nsid); cns {
	case nvme.CNSNamespace:
		switch {
		case ns != nil:
			return ns.describe().Marshal(), nvme.StatusSuccess
		case nsid >= 1 && nsid <= MaxNamespaceID: // inactive
			return make([]byte, nvme.IdentifySize), nvme.StatusSuccess
		}
		return nil, nvme.StatusInvalidNamespace
	case nvme.CNSNamespaceDescriptors:
		if ns == nil {
			return nil, nvme.StatusInvalidNamespace
		}
		return nvme.MarshalNamespaceDescriptors(ns.UUID), nvme.StatusSuccess
	case nvme.CNSActiveNamespaces:
		if nsid >= nvme.AllNamespaces-1 {
			return nil, nvme.StatusInvalidNamespace
		}
		var ids []uint32
		for _, ns := range c.sub.active() {
			if ns.ID > nsid {
				ids = append(ids, ns.ID)
			}
		}
		return nvme.MarshalNamespaceList(ids), nvme.StatusSuccess
	case cnsSetNamespace, cnsSetController:
		if commandSet := cmd.CDW(11) >> 24; commandSet != 0 {
			break
		}
		data := make([]byte, nvme.IdentifySize)
		if cns == cnsSetController && c.announce()&nvme.ONCSDatasetManagement != 0 {
			// The three limits of Dataset Management go together: DMRL, DMRSL and DMSL.
			data[3] = math.MaxUint8
			le.PutUint32(data[4:], maxDiscardBlocks)
			le.PutUint64(data[8:], math.MaxUint64)
		}
		return data, nvme.StatusSuccess
	}
	return nil, nvme.StatusInvalidField
}

// describe returns the Identify Namespace data structure. It needs srv.mu.
func (ns *namespace) describe() *nvme.Namespace {
	return &nvme.Namespace{
		Blocks:    ns.blocks,
		BlockSize: ns.blockSize,
		Shared:    true,
		NGUID:     ns.UUID,
		ANAGroup:  ns.ANAGroup,
		NoUsage:   ns.state() == fabrics.ANAInaccessible || ns.state() == fabrics.ANAPersistentLoss, // §8.1.1.6 and §8.1.1.7
	}
}

// announce returns the optional commands to tell the host of, as bits of ONCS. Once it
// has been told of one, it may go on using that. It needs srv.mu.
func (c *controller) announce() uint16 {
	c.announced |= c.sub.optionalCommands()
	return c.announced
}

// describe returns the Identify Controller data structure (Figure 312). It needs srv.mu.
func (c *controller) describe() *nvme.Controller {
	cfg := &c.srv.cfg
	id := &nvme.Controller{
		Firmware: firmware,
		MDTS:     uint8(bits.Len(uint(cfg.SRQ.MaxIOSize/minPage)) - 1),
		CNTLID:   c.id,
		Version:  version,
		AERL:     maxEventRequests - 1,
		LPA:      nvme.LPAExtendedData,
		KAS:      uint16(keepAliveStep / (100 * time.Millisecond)),
		MAXCMD:   uint16(c.maxDepth()),
		SGLS:     nvme.SGLSSupported | nvme.SGLSKeyed | nvme.SGLSOffset,
		MSDBD:    1,
	}
	if c.isDiscovery() {
		id.Type, id.NQN = nvme.ControllerDiscovery, fabrics.DiscoveryNQN
		id.Serial, id.Model, id.OAES = c.srv.serial, c.srv.model, nvme.MaskDiscovery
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
	id.Type, id.NQN = nvme.ControllerIO, c.sub.cfg.NQN
	id.Serial, id.Model, id.OAES = c.sub.cfg.Serial, c.sub.cfg.Model, nvme.MaskNamespaces
	id.CMIC, id.CTRATT, id.FRMW, id.VWC = manyPortsAndControllers, longHostID, oneReadOnlySlot, cacheWithFlushAll
	id.LPA |= effectsLog
	id.ACL = 3
	id.SQES, id.CQES = 0x66, 0x44 // least and greatest, as powers of two
	id.NN, id.ONCS = MaxNamespaceID, c.announce()
	id.IOCCSZ, id.IORCSZ = uint32(cfg.SRQ.CapsuleSize/capsuleUnit), nvme.CQESize/capsuleUnit
	id.ICDOFF = uint16(cfg.SRQ.DataOffset / capsuleUnit)
	if c.sub.hasANA {
		const reportsANA, everyState, fixedGroups = 1 << 3, 0x1f, 1 << 6
		id.CMIC |= reportsANA
		id.OAES |= nvme.MaskANA
		id.ANATT, id.ANACAP = anaTransitionTime, everyState|fixedGroups
		// Hosts size the log from these. It fits the smallest MaxIOSize.
		id.ANAGRPMAX, id.NANAGRPID, id.MNAN = MaxANAGroup, MaxANAGroup, MaxNamespaceID
	}
	return id
}
