package nvme

import (
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// EntryKey returns a basic entry with the key (Figure 497) of the one at the
// start of b, and harmless values elsewhere. If the key is the port ID, the
// address is the loopback one of the entry's family.
func EntryKey(b []byte, byPortID bool) []byte {
	key := portKey(b)
	copy(key[offService:offService+32], b[offService:])
	if key[2] = subtypeSubsystem; b[2] == subtypeReferral { // it decides the default port
		key[2] = subtypeReferral
	}
	le.PutUint16(key[6:], DynamicController)
	if byPortID {
		copy(key[4:6], b[4:])
		loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
		if b[1] == FamilyIPv6 {
			loopback = netip.IPv6Loopback()
		}
		PutAddr(key[offAddr:offTSAS], loopback)
	}
	return key
}

// HostEntryKey is [EntryKey] for a host entry. Its host identifier is zero.
func HostEntryKey(b []byte) []byte {
	return extension{hostID: new(fabrics.UUID)}.append(portKey(b))
}

// portKey keeps TRTYPE, ADRFAM, the NQN, TRADDR and TSAS.
func portKey(b []byte) []byte {
	key := make([]byte, EntrySize)
	copy(key[:2], b)
	copy(key[offNQN:], b[offNQN:])
	return key
}
