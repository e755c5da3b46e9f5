package nvme

// Opcodes of the NVM command set that change blocks without moving their data.
// Write Zeroes names its blocks as Write does.
const (
	OpWriteZeroes       Opcode = 0x08
	OpDatasetManagement Opcode = 0x09
)

// The bits of [Controller.ONCS] that announce them.
const (
	ONCSDatasetManagement = 1 << 2
	ONCSWriteZeroes       = 1 << 3
)

// WriteZeroesDeallocate is the bit in dword 12 of Write Zeroes that asks to
// deallocate the blocks too (DEAC).
const WriteZeroesDeallocate = 1 << 25

// RangeSize is the size of a [Range] in the data of Dataset Management.
const RangeSize = 16

const attributeDeallocate = 1 << 2 // in dword 11

// A Range is a run of logical blocks.
type Range struct {
	LBA    uint64
	Blocks uint32
}

// Within reports whether r lies within a namespace of that many blocks.
func (r Range) Within(blocks uint64) bool { return r.LBA <= blocks && uint64(r.Blocks) <= blocks-r.LBA }

// Discard returns a Dataset Management command that deallocates 1 to 256 ranges,
// without its identifier and data pointer, and its data.
func Discard(nsid uint32, ranges ...Range) (SQE, []byte) {
	s := NewSQE(OpDatasetManagement)
	s.SetNSID(nsid)
	s.SetCDW(10, uint32(len(ranges)-1))
	s.SetCDW(11, attributeDeallocate)
	data := make([]byte, 0, len(ranges)*RangeSize)
	for _, r := range ranges {
		data = le.AppendUint32(data, 0) // no context attributes
		data = le.AppendUint64(le.AppendUint32(data, r.Blocks), r.LBA)
	}
	return s, data
}

// Dataset returns the number of ranges of a Dataset Management command, and whether
// it asks to deallocate them. Its other attributes are only hints.
func (s *SQE) Dataset() (ranges int, deallocate bool) {
	return int(s[40]) + 1, s.CDW(11)&attributeDeallocate != 0
}

// ParseRanges decodes the data of a Dataset Management command.
func ParseRanges(b []byte) []Range {
	ranges := make([]Range, 0, len(b)/RangeSize)
	for ; len(b) >= RangeSize; b = b[RangeSize:] {
		ranges = append(ranges, Range{LBA: le.Uint64(b[8:]), Blocks: le.Uint32(b[4:])})
	}
	return ranges
}
