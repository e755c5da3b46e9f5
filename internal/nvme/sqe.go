package nvme

// An Opcode names a command. Admin and I/O commands are numbered separately.
type Opcode uint8

// Admin opcodes, and the one that carries Fabrics commands on any queue.
const (
	OpGetLogPage  Opcode = 0x02
	OpIdentify    Opcode = 0x06
	OpAbort       Opcode = 0x08
	OpSetFeatures Opcode = 0x09
	OpGetFeatures Opcode = 0x0a
	OpAsyncEvent  Opcode = 0x0c
	OpKeepAlive   Opcode = 0x18
	OpDIM         Opcode = 0x21
	OpFabrics     Opcode = 0x7f

	OpZoningReceive Opcode = 0x22
	OpZoningLookup  Opcode = 0x25
	OpZoningSend    Opcode = 0x29
)

// A FabricsType names a Fabrics command (FCTYPE).
type FabricsType uint8

// The Fabrics commands.
const (
	FabricsPropertySet FabricsType = 0x00
	FabricsConnect     FabricsType = 0x01
	FabricsPropertyGet FabricsType = 0x04
	FabricsDisconnect  FabricsType = 0x08
)

// SQESize is the size of a submission queue entry.
const SQESize = 64

// An SQE is a submission queue entry: one command.
type SQE [SQESize]byte

// FlagSGL in an SQE's flags says that its data pointer is an SGL, as it always
// is on a fabric.
const FlagSGL = 0x40

// NewSQE returns a command for a fabric, with all other fields zero.
func NewSQE(op Opcode) SQE { return SQE{byte(op), FlagSGL} }

// NewFabricsSQE returns a Fabrics command with all other fields zero.
func NewFabricsSQE(t FabricsType) SQE { return SQE{byte(OpFabrics), FlagSGL, 4: byte(t)} }

// Opcode returns the opcode.
func (s *SQE) Opcode() Opcode { return Opcode(s[0]) }

// Flags returns the byte that holds FUSE (bits 1:0) and PSDT (bits 7:6).
func (s *SQE) Flags() uint8 { return s[1] }

// SetFlags sets the byte that holds FUSE and PSDT.
func (s *SQE) SetFlags(f uint8) { s[1] = f }

// CID returns the command identifier.
func (s *SQE) CID() uint16 { return le.Uint16(s[2:]) }

// SetCID sets the command identifier.
func (s *SQE) SetCID(id uint16) { le.PutUint16(s[2:], id) }

// NSID returns the namespace identifier.
func (s *SQE) NSID() uint32 { return le.Uint32(s[4:]) }

// SetNSID sets the namespace identifier.
func (s *SQE) SetNSID(id uint32) { le.PutUint32(s[4:], id) }

// FabricsType returns the type of a command whose opcode is [OpFabrics].
func (s *SQE) FabricsType() FabricsType { return FabricsType(s[4]) }

// IsFabrics reports whether s is the Fabrics command t.
func (s *SQE) IsFabrics(t FabricsType) bool { return s.Opcode() == OpFabrics && s.FabricsType() == t }

// CDW returns command dword n, 0 to 15.
func (s *SQE) CDW(n int) uint32 { return le.Uint32(s[4*n:]) }

// SetCDW sets command dword n, 0 to 15.
func (s *SQE) SetCDW(n int, v uint32) { le.PutUint32(s[4*n:], v) }

// CDW64 returns command dwords n and n+1 as one value.
func (s *SQE) CDW64(n int) uint64 { return le.Uint64(s[4*n:]) }

// SetCDW64 sets command dwords n and n+1.
func (s *SQE) SetCDW64(n int, v uint64) { le.PutUint64(s[4*n:], v) }

// ToController reports whether the command's data, if any, flows from the
// host. The low bits of the opcode, or of the Fabrics type, give the direction.
func (s *SQE) ToController() bool {
	if s.Opcode() == OpFabrics {
		return s.FabricsType()&1 != 0
	}
	return s.Opcode()&1 != 0
}

// An SGLType is a descriptor's type (high nibble) and subtype (low nibble).
type SGLType uint8

// The descriptors that fabrics use.
const (
	SGLInCapsule       SGLType = 0x01 // Addr is an offset into the capsule's data
	SGLKeyed           SGLType = 0x40 // RDMA: Addr and Key name the host's memory
	SGLKeyedInvalidate SGLType = 0x4f // the same, and the response may invalidate Key
	SGLTransport       SGLType = 0x5a // TCP: the data travels in data PDUs
)

// Keyed reports whether descriptors of type t have a key and a 24-bit length.
func (t SGLType) Keyed() bool { return t>>4 == SGLKeyed>>4 }

// An SGL is the descriptor in a command's data pointer.
type SGL struct {
	Type SGLType
	Addr uint64
	Len  uint32
	Key  uint32 // keyed types only
}

// SGL returns the data pointer as a descriptor.
func (s *SQE) SGL() SGL {
	d := SGL{Type: SGLType(s[39]), Addr: le.Uint64(s[24:]), Len: le.Uint32(s[32:])}
	if d.Type.Keyed() {
		d.Len &= 1<<24 - 1
		d.Key = le.Uint32(s[35:])
	}
	return d
}

// SetSGL sets the data pointer.
func (s *SQE) SetSGL(d SGL) {
	le.PutUint64(s[24:], d.Addr)
	le.PutUint64(s[32:], uint64(d.Len))
	if d.Type.Keyed() {
		le.PutUint32(s[35:], d.Key)
	}
	s[39] = byte(d.Type)
}
