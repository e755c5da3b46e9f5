package nvme

import "time"

// A Property is the offset of a controller property, which on PCIe is a
// register (§3.1.4).
type Property uint32

// The properties that fabrics have.
const (
	PropCAP  Property = 0x00
	PropVS   Property = 0x08
	PropCC   Property = 0x14
	PropCSTS Property = 0x1c
)

// Wide reports whether p has 8 bytes rather than 4.
func (p Property) Wide() bool { return p == PropCAP }

// PropertyGet returns the command that reads p.
func PropertyGet(p Property) SQE { return propertySQE(FabricsPropertyGet, p, 0) }

// PropertySet returns the command that writes v to p.
func PropertySet(p Property, v uint64) SQE { return propertySQE(FabricsPropertySet, p, v) }

func propertySQE(t FabricsType, p Property, v uint64) SQE {
	s := NewFabricsSQE(t)
	s[40] = bit[uint8](p.Wide(), 0)
	s.SetCDW(11, uint32(p))
	s.SetCDW64(12, v)
	return s
}

// Property returns the fields of a Property Get or Property Set command, and
// whether the command states the property's true width.
func (s *SQE) Property() (p Property, value uint64, ok bool) {
	p = Property(s.CDW(11))
	return p, s.CDW64(12), s[40]&7 == bit[uint8](p.Wide(), 0)
}

// Versions, as VS and Identify report them.
const (
	Version13 = 0x0001_0300
	Version14 = 0x0001_0400
	Version21 = 0x0002_0100
)

// CAP is the Controller Capabilities property.
type CAP uint64

const timeoutUnit = 500 * time.Millisecond

// NewCAP returns the capabilities of a fabrics controller with 4 KiB pages,
// the NVM command set, and queues of at most the given number of entries.
func NewCAP(entries int, timeout time.Duration) CAP {
	const contiguous, nvm = 1 << 16, 1 << 37
	return CAP(uint16(entries-1)) | contiguous | CAP(uint8(timeout/timeoutUnit))<<24 | nvm
}

// MaxQueueEntries returns the size of the largest queue.
func (c CAP) MaxQueueEntries() int { return int(uint16(c)) + 1 }

// Timeout returns how long CSTS.RDY may take to follow CC.EN.
func (c CAP) Timeout() time.Duration { return time.Duration(uint8(c>>24)) * timeoutUnit }

// DoorbellStride returns the distance between PCIe doorbells in bytes.
func (c CAP) DoorbellStride() int { return 4 << (c >> 32 & 0xf) }

// MinPageSize returns the smallest memory page in bytes, the unit of MDTS.
func (c CAP) MinPageSize() int { return 4096 << (c >> 48 & 0xf) }

// CC is the Controller Configuration property.
type CC uint32

// Values of the fields of CC.
const (
	CCEnable     CC = 1 << 0
	CCShutdown   CC = 1 << 14       // a normal shutdown
	CCEntrySizes CC = 6<<16 | 4<<20 // 64-byte commands, 16-byte completions
)

// Enabled reports whether EN is set.
func (c CC) Enabled() bool { return c&CCEnable != 0 }

// Shutdown reports whether a shutdown of either kind is asked for.
func (c CC) Shutdown() bool { return c>>14&3 != 0 }

// Status returns the CSTS of a controller that has obeyed c at once.
func (c CC) Status() CSTS {
	return bit[CSTS](c.Enabled(), 0) | bit[CSTS](c.Shutdown(), 3)
}

// CSTS is the Controller Status property.
type CSTS uint32

// Values of the fields of CSTS.
const (
	CSTSReady        CSTS = 1 << 0
	CSTSFatal        CSTS = 1 << 1
	CSTSShutdownDone CSTS = 2 << 2
)

// Ready reports whether RDY is set.
func (c CSTS) Ready() bool { return c&CSTSReady != 0 }

// Fatal reports whether CFS is set.
func (c CSTS) Fatal() bool { return c&CSTSFatal != 0 }

// ShutdownDone reports whether a shutdown has finished.
func (c CSTS) ShutdownDone() bool { return c&(3<<2) == CSTSShutdownDone }
