package nvme

// Opcodes of the NVM command set that move or persist data.
const (
	OpFlush Opcode = 0x00
	OpWrite Opcode = 0x01
	OpRead  Opcode = 0x02
)

// Masks of the fields in an SQE's flags.
const (
	FlagsFuse = 0x03
	FlagsPSDT = 0xc0
)

// StatusPRPOffset reports a misaligned PRP entry.
const StatusPRPOffset Status = 0x013

const forceUnitAccess = 1 << 30 // in dword 12

// Blocks returns the first block of a Read or Write command, and their number.
func (s *SQE) Blocks() (lba uint64, n int) { return s.CDW64(10), int(s.CDW(12)&0xffff) + 1 }

// SetBlocks sets the range of a Read or Write command: 1 to 65,536 blocks.
func (s *SQE) SetBlocks(lba uint64, n int) {
	s.SetCDW64(10, lba)
	s.SetCDW(12, s.CDW(12)&^0xffff|uint32(uint16(n-1)))
}

// FUA reports whether a Write must reach the medium before it completes.
func (s *SQE) FUA() bool { return s.CDW(12)&forceUnitAccess != 0 }

// SetFUA sets Force Unit Access.
func (s *SQE) SetFUA() { s.SetCDW(12, s.CDW(12)|forceUnitAccess) }

// PRPs returns the data pointer as two PRP entries, the form that PCIe uses.
func (s *SQE) PRPs() (prp1, prp2 uint64) { return s.CDW64(6), s.CDW64(8) }

// SetPRPs makes the data pointer two PRP entries, and clears the metadata pointer.
func (s *SQE) SetPRPs(prp1, prp2 uint64) {
	s.SetFlags(s.Flags() &^ FlagsPSDT)
	s.SetCDW64(4, 0)
	s.SetCDW64(6, prp1)
	s.SetCDW64(8, prp2)
}
