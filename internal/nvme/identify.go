package nvme

import "github.com/nvmfkit/nvmfkit/nvmeof/fabrics"

// IdentifySize is the size of every Identify data structure.
const IdentifySize = 4096

// A CNS selects the data structure that Identify returns.
type CNS uint8

// The Identify data structures.
const (
	CNSNamespace            CNS = 0x00
	CNSController           CNS = 0x01
	CNSActiveNamespaces     CNS = 0x02
	CNSNamespaceDescriptors CNS = 0x03
)

// Identify returns the command, without its identifier and data pointer.
func Identify(cns CNS, nsid uint32) SQE {
	s := NewSQE(OpIdentify)
	s.SetNSID(nsid)
	s.SetCDW(10, uint32(cns))
	return s
}

// CNS returns what an Identify command asks for.
func (s *SQE) CNS() CNS { return CNS(s[40]) }

// A ControllerType is the CNTRLTYPE of a controller. Old ones report zero.
type ControllerType uint8

// The types of controller.
const (
	ControllerIO        ControllerType = 1
	ControllerDiscovery ControllerType = 2
)

// Bits of fields of [Controller].
const (
	LPAEffects      = 1 << 1 // there is a log of the supported commands
	LPAExtendedData = 1 << 2 // Get Log Page takes an offset and a long count

	SGLSSupported = 1 << 0
	SGLSKeyed     = 1 << 2
	SGLSOffset    = 1 << 20
	SGLSTransport = 1 << 21
)

// The temperature thresholds that every I/O controller must report, in kelvins
// (WCTEMP and CCTEMP). The first is the value that Figure 312 recommends.
const (
	WarningTemperature  = 0x157
	CriticalTemperature = 0x175
)

// Controller is the Identify Controller data structure (Figure 312), with the
// specification's names for the fields that this module uses.
type Controller struct {
	VID, SSVID              uint16
	Serial, Model, Firmware string
	CMIC                    uint8
	MDTS                    uint8 // largest transfer, in 2^n pages; 0 is no limit
	CNTLID                  uint16
	Version                 uint32
	OAES                    EventMask
	CTRATT                  uint32
	Type                    ControllerType
	OACS                    uint16
	ACL, AERL               uint8 // zero-based
	FRMW, LPA               uint8
	KAS                     uint16 // step of the keep alive timer, in 100 ms
	ANATT, ANACAP           uint8  // ANATT is in seconds
	ANAGRPMAX, NANAGRPID    uint32
	SQES, CQES              uint8
	MAXCMD                  uint16
	NN, MNAN                uint32
	ONCS                    uint16
	VWC                     uint8
	SGLS                    uint32
	NQN                     fabrics.NQN // not checked when parsed
	IOCCSZ, IORCSZ          uint32      // in units of 16 bytes
	ICDOFF                  uint16
	MSDBD                   uint8
	Role                    fabrics.Role // DCTYPE
}

// Marshal returns the wire form.
func (c *Controller) Marshal() []byte {
	b := make([]byte, IdentifySize)
	le.PutUint16(b[0:], c.VID)
	le.PutUint16(b[2:], c.SSVID)
	PutASCII(b[4:24], c.Serial)
	PutASCII(b[24:64], c.Model)
	PutASCII(b[64:72], c.Firmware)
	b[76], b[77] = c.CMIC, c.MDTS
	le.PutUint16(b[78:], c.CNTLID)
	le.PutUint32(b[80:], c.Version)
	le.PutUint32(b[92:], uint32(c.OAES))
	le.PutUint32(b[96:], c.CTRATT)
	b[111] = byte(c.Type)
	le.PutUint16(b[256:], c.OACS)
	b[258], b[259], b[260], b[261] = c.ACL, c.AERL, c.FRMW, c.LPA
	if c.Type == ControllerIO {
		le.PutUint16(b[266:], WarningTemperature)
		le.PutUint16(b[268:], CriticalTemperature)
	}
	le.PutUint16(b[320:], c.KAS)
	b[342], b[343] = c.ANATT, c.ANACAP
	le.PutUint32(b[344:], c.ANAGRPMAX)
	le.PutUint32(b[348:], c.NANAGRPID)
	b[512], b[513] = c.SQES, c.CQES
	le.PutUint16(b[514:], c.MAXCMD)
	le.PutUint32(b[516:], c.NN)
	le.PutUint16(b[520:], c.ONCS)
	b[525] = c.VWC
	le.PutUint32(b[536:], c.SGLS)
	le.PutUint32(b[540:], c.MNAN)
	copy(b[768:1023], c.NQN)
	le.PutUint32(b[1792:], c.IOCCSZ)
	le.PutUint32(b[1796:], c.IORCSZ)
	le.PutUint16(b[1800:], c.ICDOFF)
	b[1803], b[1806] = c.MSDBD, byte(c.Role)
	return b
}

// ParseController decodes b.
func ParseController(b *[IdentifySize]byte) Controller {
	return Controller{
		VID: le.Uint16(b[0:]), SSVID: le.Uint16(b[2:]),
		Serial: ASCII(b[4:24]), Model: ASCII(b[24:64]), Firmware: ASCII(b[64:72]),
		CMIC: b[76], MDTS: b[77],
		CNTLID:  le.Uint16(b[78:]),
		Version: le.Uint32(b[80:]),
		OAES:    EventMask(le.Uint32(b[92:])),
		CTRATT:  le.Uint32(b[96:]),
		Type:    ControllerType(b[111]),
		OACS:    le.Uint16(b[256:]),
		ACL:     b[258], AERL: b[259], FRMW: b[260], LPA: b[261],
		KAS:   le.Uint16(b[320:]),
		ANATT: b[342], ANACAP: b[343],
		ANAGRPMAX: le.Uint32(b[344:]), NANAGRPID: le.Uint32(b[348:]),
		SQES: b[512], CQES: b[513],
		MAXCMD: le.Uint16(b[514:]),
		NN:     le.Uint32(b[516:]),
		ONCS:   le.Uint16(b[520:]),
		VWC:    b[525],
		SGLS:   le.Uint32(b[536:]),
		MNAN:   le.Uint32(b[540:]),
		NQN:    fabrics.NQN(Text(b[768:1024])),
		IOCCSZ: le.Uint32(b[1792:]), IORCSZ: le.Uint32(b[1796:]),
		ICDOFF: le.Uint16(b[1800:]),
		MSDBD:  b[1803],
		Role:   fabrics.Role(b[1806]),
	}
}
