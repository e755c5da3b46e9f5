package nvme

// An ANAState is the Asymmetric Namespace Access state of a group (Figure 224).
type ANAState uint8

// The states.
const (
	ANAOptimized      ANAState = 0x1
	ANANonOptimized   ANAState = 0x2
	ANAInaccessible   ANAState = 0x3
	ANAPersistentLoss ANAState = 0x4
	ANAChange         ANAState = 0xf
)

// Status returns the status of I/O to a namespace in that state (§8.1.1.4 to
// §8.1.1.8). It never has [DNR], which would keep a host from its other paths.
func (s ANAState) Status() Status {
	switch s {
	case ANAInaccessible:
		return StatusANAInaccessible
	case ANAPersistentLoss:
		return StatusANAPersistentLoss
	case ANAChange:
		return StatusANATransition
	}
	return StatusSuccess
}

// LSPGroupsOnly asks for [LogANA] without the namespaces (RGO, Figure 222).
const LSPGroupsOnly = 1 << 0

// An ANAGroup is an ANA Group Descriptor (Figure 224).
type ANAGroup struct {
	ID         uint32
	State      ANAState
	Namespaces []uint32 // in ascending order
}

// MarshalANALog returns the Asymmetric Namespace Access log page (Figure 223). The
// groups have no change count of their own.
func MarshalANALog(changes uint64, groups []ANAGroup) []byte {
	b := make([]byte, 16)
	le.PutUint64(b, changes)
	le.PutUint16(b[8:], uint16(len(groups)))
	for _, g := range groups {
		var header [32]byte
		le.PutUint32(header[0:], g.ID)
		le.PutUint32(header[4:], uint32(len(g.Namespaces)))
		header[16] = byte(g.State)
		b = append(b, header[:]...)
		for _, id := range g.Namespaces {
			b = le.AppendUint32(b, id)
		}
	}
	return b
}
