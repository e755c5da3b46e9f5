package nvmetcp

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// The operation types that begin the data of the zoning commands (Figures 697 to 704).
const (
	zoneGet     = 1 // Lookup
	zoneReceive = 2
	zoneAdd     = 3 // Lookup
	zoneSend    = 4
	zoneRemove  = 5 // Lookup
)

// The sizes of the zoning structures (Figures 682 to 704).
const (
	zoneNQNLen       = 224
	groupIDLen       = zoneNQNLen + zoning.MaxGroupNameLen + 1
	groupHeaderLen   = 256
	zoneHeaderLen    = 128
	memberLen        = 256
	lookupLen        = 4 + groupIDLen
	sendHeaderLen    = 4
	receiveHeaderLen = 16

	maxGroupLen = groupHeaderLen + zoning.MaxZones*zoneHeaderLen + zoning.MaxMembers*memberLen
)

// The fields of dword 12 of Send and Receive.
const (
	zoneDwords   = 1<<28 - 1 // NUMD, which is not zero-based
	zonePullKey  = 1 << 28   // ZDKC
	lastFragment = 1 << 31   // LF, also in the result of Receive
)

// The member types, roles and IP protocols.
const (
	byNQN, byAddr, byAddrPort = 1, 2, 3
	roleHost, roleSubsystem   = 1, 2
	protocolTCP, protocolUDP  = 6, 17
)

func putGroupID(b []byte, id zoning.GroupID) {
	copy(b, id.Originator)
	copy(b[zoneNQNLen:], id.Name)
}

func parseGroupID(b []byte) zoning.GroupID {
	return zoning.GroupID{Originator: fabrics.NQN(terminated(b[:zoneNQNLen])), Name: terminated(b[zoneNQNLen:groupIDLen])}
}

// checkGroupID refuses an ID that cannot be sent.
func checkGroupID(id zoning.GroupID) error {
	if id.Originator == "" {
		return badField("zone group", id, "it has no originator")
	}
	return id.Validate()
}

// terminated returns the text before the first zero. Text without one is too long to be valid.
func terminated(b []byte) string {
	b, _, _ = bytes.Cut(b, []byte{0})
	return string(b)
}

// groupFragment appends to b up to n bytes of a valid group, from an offset. It also
// returns the length of the whole, which it never holds in memory.
func groupFragment(b []byte, g zoning.Group, offset, n int) (_ []byte, total int) {
	var room [memberLen]byte
	next := func(size int, put func([]byte)) {
		if from, to := max(offset-total, 0), min(offset+n-total, size); from < to {
			clear(room[:])
			put(room[:size])
			b = append(b, room[from:to]...)
		}
		total += size
	}
	next(groupHeaderLen, func(b []byte) {
		putGroupID(b, g.ID)
		le.PutUint16(b[groupIDLen:], uint16(len(g.Zones)))
	})
	for _, z := range g.Zones {
		next(zoneHeaderLen, func(b []byte) {
			copy(b, z.Name)
			le.PutUint16(b[124:], uint16(len(z.Hosts)+len(z.Subsystems)))
		})
		for _, m := range z.Hosts {
			next(memberLen, func(b []byte) { putMember(b, m, roleHost) })
		}
		for _, m := range z.Subsystems {
			next(memberLen, func(b []byte) { putMember(b, m, roleSubsystem) })
		}
	}
	return b, total
}

func putMember(b []byte, m zoning.Member, role byte) {
	b[0], b[3] = byNQN, role
	le.PutUint16(b[1:], memberLen)
	copy(b[32:], m.NQN)
	if !m.Addr.IsValid() {
		return
	}
	b[0], b[4], b[5] = byAddr, nvme.Family(m.Addr), protocolTCP
	copy(b[8:], m.Addr.AsSlice())
	if m.UDP {
		b[5] = protocolUDP
	}
	if m.Port != 0 {
		b[0] = byAddrPort
		le.PutUint16(b[6:], m.Port)
	}
}

// parseGroup returns a valid group, or an error that wraps [fabrics.ErrInvalid]. It skips
// the properties of zones, as §8.3.2.3 allows.
func parseGroup(b []byte) (zoning.Group, error) {
	if len(b) < groupHeaderLen {
		return zoning.Group{}, fmt.Errorf("%w zone group: it has only %d bytes", fabrics.ErrInvalid, len(b))
	}
	g, count := zoning.Group{ID: parseGroupID(b)}, le.Uint16(b[groupIDLen:])
	b = b[groupHeaderLen:]
	for i := range count {
		z, rest, fault := parseZone(b)
		if fault != "" {
			return zoning.Group{}, badField("zone group", g.ID, fmt.Sprintf("zone %d: %s", i+1, fault))
		}
		g.Zones, b = append(g.Zones, z), rest
	}
	if len(b) >= 4 { // less fills the last dword
		return zoning.Group{}, badField("zone group", g.ID, "data follows its last zone")
	}
	if err := checkGroupID(g.ID); err != nil {
		return zoning.Group{}, err
	}
	return g, g.Validate()
}

func parseZone(b []byte) (z zoning.Zone, rest []byte, fault string) {
	const short = "it is cut short"
	if len(b) < zoneHeaderLen {
		return z, nil, short
	}
	z.Name = terminated(b[:124])
	end, properties := zoneHeaderLen+int(le.Uint16(b[124:]))*memberLen, le.Uint16(b[126:])
	if len(b) < end {
		return z, nil, short
	}
	for field := range slices.Chunk(b[zoneHeaderLen:end], memberLen) {
		switch m, ok := parseMember(field); {
		case ok && field[3] == roleHost:
			z.Hosts = append(z.Hosts, m)
		case ok && field[3] == roleSubsystem:
			z.Subsystems = append(z.Subsystems, m)
		default:
			return z, nil, fmt.Sprintf("a member of type %#02x and role %d is malformed or not supported", field[0], field[3])
		}
	}
	for b = b[end:]; properties > 0; properties-- {
		const headerLen = 3
		if len(b) < headerLen || le.Uint16(b[1:]) < headerLen || int(le.Uint16(b[1:])) > len(b) {
			return z, nil, "a property has an impossible length"
		}
		b = b[le.Uint16(b[1:]):]
	}
	return z, b, ""
}

func parseMember(b []byte) (m zoning.Member, ok bool) {
	m.NQN = fabrics.NQN(terminated(b[32:]))
	if le.Uint16(b[1:]) != memberLen || b[0] < byNQN || b[0] > byAddrPort {
		return m, false
	} else if b[0] == byNQN {
		return m, true
	}
	if m.Addr = netip.AddrFrom4([4]byte(b[8:])); b[4] != nvme.Family(m.Addr) {
		m.Addr = netip.AddrFrom16([16]byte(b[8:]))
	}
	if b[0] == byAddrPort {
		m.Port = le.Uint16(b[6:])
	}
	m.UDP = b[5] == protocolUDP
	return m, b[4] == nvme.Family(m.Addr) && (m.UDP || b[5] == protocolTCP) && (b[0] == byAddr || m.Port != 0)
}
