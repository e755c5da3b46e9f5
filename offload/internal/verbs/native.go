package verbs

// Native holds the verbs of the NVMf offload proposal, in its own units.
type Native interface {
	Caps() NVMfCaps
	CreateCtrl(SRQ, CtrlAttr) (Ctrl, error)
	SetQP(qp QP, enable bool) error
}

// A Ctrl is a struct ibv_nvme_ctrl.
type Ctrl interface {
	Map(frontID uint32, blockSize uint16, backID uint32) error
	Unmap(frontID uint32) error
	Remove() error
}

// NVMfCaps is a struct ibv_nvmf_caps.
type NVMfCaps struct {
	Types                        uint32 // 1 write, 2 read, 4 both, 8 both and flush
	MaxCtrls, MaxSRQCtrls        uint32
	MaxNamespaces                uint32
	MinStaging, MaxIOSize        uint32
	MinQueueDepth, MaxQueueDepth uint16
	MinIOCCSZ, MaxIOCCSZ         uint32
	MaxICDOFF                    uint16
}

// An SG is a struct ibv_mr_sg.
type SG struct {
	MR    MR
	Bytes []byte
}

// NVMfAttr is a struct ibv_nvmf_attrs.
type NVMfAttr struct {
	Ops           uint32 // 1 write, 2 read, 4 flush
	MaxNamespaces uint32
	LogPageSize   uint8
	IOCCSZ        uint32
	ICDOFF        uint16
	MaxIOSize     uint32
	QueueDepth    uint16
	Staging       SG
}

// CtrlAttr is a struct nvme_ctrl_attrs.
type CtrlAttr struct {
	SQ, CQ, SQDoorbell, CQDoorbell SG
	SQTail, CQHead, TimeoutMillis  uint16
	// Failed is called, with no lock held, on a timeout or else a PCI error.
	Failed func(timeout bool)
}
