package nvme

import "math/bits"

// AllNamespaces is the NSID that stands for every namespace.
const AllNamespaces = 0xffff_ffff

// Namespace is what this module uses of the Identify Namespace data structure
// of the NVM Command Set Specification, with the format that is in use.
type Namespace struct {
	Blocks       uint64 // NSZE; 0 if the namespace is inactive
	BlockSize    int    // 0 if the format is unusable
	MetadataSize int    // bytes for each block
	Shared       bool   // NMIC: several controllers may reach it
	ANAGroup     uint32 // 0 without ANA
	NoUsage      bool   // NUSE is 0, as on an inaccessible path; not parsed
	NGUID        [16]byte
	EUI64        [8]byte
}

// Marshal returns the wire form of a fully provisioned namespace with one format.
func (n *Namespace) Marshal() []byte {
	b := make([]byte, IdentifySize)
	le.PutUint64(b[0:], n.Blocks) // size
	le.PutUint64(b[8:], n.Blocks) // capacity
	if !n.NoUsage {
		le.PutUint64(b[16:], n.Blocks)
	}
	b[30] = bit[uint8](n.Shared, 0)
	le.PutUint32(b[92:], n.ANAGroup)
	copy(b[104:], n.NGUID[:])
	copy(b[120:], n.EUI64[:])
	le.PutUint16(b[128:], uint16(n.MetadataSize))
	b[130] = uint8(bits.TrailingZeros(uint(n.BlockSize)))
	return b
}

// ParseNamespace decodes b.
func ParseNamespace(b *[IdentifySize]byte) Namespace {
	index := int(b[26] & 0xf) // FLBAS
	if b[25] >= 16 {
		index |= int(b[26]>>5&3) << 4
	}
	format := b[128+4*index:]
	n := Namespace{
		Blocks:       le.Uint64(b[0:]),
		MetadataSize: int(le.Uint16(format)),
		Shared:       b[30]&1 != 0,
		ANAGroup:     le.Uint32(b[92:]),
		NGUID:        [16]byte(b[104:]),
		EUI64:        [8]byte(b[120:]),
	}
	if shift := format[2]; shift >= 9 && shift < 31 {
		n.BlockSize = 1 << shift
	}
	return n
}

// MarshalNamespaceDescriptors returns the Namespace Identification Descriptor
// list of a namespace of the NVM command set that is known by uuid.
func MarshalNamespaceDescriptors(uuid [16]byte) []byte {
	const typeUUID, typeCommandSet = 3, 4
	b := make([]byte, IdentifySize)
	b[0], b[1] = typeUUID, 16
	copy(b[4:], uuid[:])
	b[20], b[21] = typeCommandSet, 1
	return b
}

// NamespaceListLen is the number of identifiers in a full namespace list.
const NamespaceListLen = IdentifySize / 4

// MarshalNamespaceList returns the list of as many of ids as fit.
func MarshalNamespaceList(ids []uint32) []byte {
	b := make([]byte, IdentifySize)
	for i, id := range ids[:min(len(ids), NamespaceListLen)] {
		le.PutUint32(b[4*i:], id)
	}
	return b
}

// ParseNamespaceList returns the identifiers before the first zero.
func ParseNamespaceList(b *[IdentifySize]byte) []uint32 {
	var ids []uint32
	for rest := b[:]; len(rest) > 0 && le.Uint32(rest) != 0; rest = rest[4:] {
		ids = append(ids, le.Uint32(rest))
	}
	return ids
}
