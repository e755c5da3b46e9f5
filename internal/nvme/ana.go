package nvme

import "github.com/nvmfkit/nvmfkit/nvmeof/fabrics"

// anaStates has the value of each state (Figure 224), and the status of I/O in it
// (§8.1.1.4 to §8.1.1.8).
var anaStates = map[fabrics.ANAState]struct {
	value  byte
	status Status
}{
	fabrics.ANAOptimized:      {0x1, StatusSuccess},
	fabrics.ANANonOptimized:   {0x2, StatusSuccess},
	fabrics.ANAInaccessible:   {0x3, StatusANAInaccessible},
	fabrics.ANAPersistentLoss: {0x4, StatusANAPersistentLoss},
	fabrics.ANAChange:         {0xf, StatusANATransition},
}

// IsANAState reports whether s is one of the specification's states.
func IsANAState(s fabrics.ANAState) bool { return anaStates[s].value != 0 }

// ANAStatus returns the status of I/O to a namespace in a state, or in none. It never has
// [DNR], which would keep a host from its other paths.
func ANAStatus(s fabrics.ANAState) Status { return anaStates[s].status }

// LSPGroupsOnly asks for [LogANA] without the namespaces (RGO, Figure 222).
const LSPGroupsOnly = 1 << 0

// An ANAGroup is an ANA Group Descriptor (Figure 224).
type ANAGroup struct {
	ID         uint32
	State      fabrics.ANAState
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
		header[16] = anaStates[g.State].value
		b = append(b, header[:]...)
		for _, id := range g.Namespaces {
			b = le.AppendUint32(b, id)
		}
	}
	return b
}
