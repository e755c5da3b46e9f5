package nvme

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// EntrySize is the size of a basic discovery log entry, and of the part that
// extended and host entries share with it (Figures 294, 295 and 299).
const EntrySize = 1024

// Values of TRTYPE and ADRFAM.
const (
	TransportRDMA = 1
	TransportTCP  = 3

	FamilyIPv4 = 1
	FamilyIPv6 = 2
)

// Offsets in an entry.
const (
	offService = 32
	offNQN     = 256
	offAddr    = 512
	offTSAS    = 768
)

// Values of SUBTYPE, and of the RDMA provider type in TSAS.
const (
	subtypeReferral  = 1
	subtypeSubsystem = 2
	subtypeCurrent   = 3

	providerUnstated = 1
	providerRoCE     = 3
	providerRoCEv2   = 4
	providerIWARP    = 5
)

// MinAdminQueue is the least ASQSZ that an entry may give.
const MinAdminQueue = 32

// ErrNotIP is the error for an entry whose transport is not an IP one.
var ErrNotIP = errors.New("not an IP transport")

// TransportType returns the TRTYPE of t.
func TransportType(t fabrics.Transport) uint8 {
	if t.IsRDMA() {
		return TransportRDMA
	}
	return TransportTCP
}

// Family returns the ADRFAM of a.
func Family(a netip.Addr) uint8 {
	if a.Unmap().Is6() {
		return FamilyIPv6
	}
	return FamilyIPv4
}

// PutAddr fills a TRADDR field. The zero Addr leaves it empty.
func PutAddr(field []byte, a netip.Addr) {
	if a.IsValid() {
		PutASCII(field, a.WithZone("").Unmap().String())
	}
}

// ParseAddr decodes a TRADDR field, dropping any zone, which is the sender's.
// An empty field stands for the address def.
func ParseAddr(field []byte, def netip.Addr) (netip.Addr, error) {
	if s := Text(field); s != "" {
		var err error
		if def, err = netip.ParseAddr(s); err != nil {
			return def, fmt.Errorf("address %q is not an IP address", s)
		}
	}
	return def.WithZone("").Unmap(), nil
}

// ParsePort decodes a TRSVCID field. An empty one stands for the port def.
func ParsePort(field []byte, def uint16) (uint16, error) {
	s := Text(field)
	if s == "" {
		return def, nil
	}
	port, err := strconv.ParseUint(s, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("service %q is not a port number", s)
	}
	return uint16(port), nil
}

// EntryHasAddr reports whether the entry at the start of b has a TRADDR.
func EntryHasAddr(b []byte) bool { return Text(b[offAddr:offTSAS]) != "" }

// EntryIsIP reports whether the entry at the start of b has a transport over IP.
func EntryIsIP(b []byte) bool {
	return (b[0] == TransportTCP || b[0] == TransportRDMA) && b[1] <= FamilyIPv6
}

// A port is what subsystem entries and host entries have in common.
type port struct {
	nqn          fabrics.NQN
	transport    fabrics.Transport
	addr         netip.Addr
	security     fabrics.Security
	partitionKey uint16
}

func (p port) put(b []byte) {
	b[0], b[1] = TransportType(p.transport), Family(p.addr)
	copy(b[offNQN:offAddr-1], p.nqn)
	PutAddr(b[offAddr:offTSAS], p.addr)
	tsas := b[offTSAS:]
	if !p.transport.IsRDMA() {
		tsas[0] = byte(p.security)
		return
	}
	tsas[0], tsas[1], tsas[2] = 1, providerUnstated, 1 // reliable connected, through RDMA CM
	switch p.transport {
	case fabrics.RoCE:
		tsas[1] = providerRoCEv2
	case fabrics.IWARP:
		tsas[1] = providerIWARP
	}
	le.PutUint16(tsas[8:], p.partitionKey)
}

func parsePort(b []byte, def netip.Addr) (p port, err error) {
	p.nqn = fabrics.NQN(Text(b[offNQN:offAddr]))
	tsas := b[offTSAS:]
	switch b[0] {
	case TransportTCP:
		p.transport, p.security = fabrics.TCP, fabrics.Security(tsas[0])
	case TransportRDMA:
		p.transport, p.partitionKey = fabrics.RDMA, le.Uint16(tsas[8:])
		switch tsas[1] {
		case providerRoCE, providerRoCEv2:
			p.transport = fabrics.RoCE
		case providerIWARP:
			p.transport = fabrics.IWARP
		}
	default:
		return p, fmt.Errorf("transport type %d: %w", b[0], ErrNotIP)
	}
	if b[1] > FamilyIPv6 {
		return p, fmt.Errorf("address family %d: %w", b[1], ErrNotIP)
	}
	p.addr, err = ParseAddr(b[offAddr:offTSAS], def)
	return p, err
}

// AppendEntry appends e, which the caller has validated, in the basic or the
// extended format.
func AppendEntry(dst []byte, e *fabrics.Entry, extended bool) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, EntrySize)...)
	b := dst[start:]
	port{e.NQN, e.Transport, e.Addr.Addr(), e.Security, e.PartitionKey}.put(b)
	switch e.Kind {
	case fabrics.Subsystem:
		b[2] = subtypeSubsystem
	case fabrics.Referral:
		b[2] = subtypeReferral
	case fabrics.CurrentDiscovery:
		b[2] = subtypeCurrent
	}
	b[3] = byte(e.SecureChannel) | bit[uint8](e.FlowControlOptional, 2) |
		bit[uint8](e.ZeroHostID, 3) | byte(e.Authentication)<<4
	le.PutUint16(b[4:], e.PortID)
	le.PutUint16(b[6:], DynamicController)
	if e.Static {
		le.PutUint16(b[6:], e.ControllerID)
	}
	le.PutUint16(b[8:], max(e.AdminQueueSize, MinAdminQueue))
	b[10] = bit[uint8](e.DuplicateInfo && e.Kind == fabrics.CurrentDiscovery, 0) |
		bit[uint8](e.Persistent && e.Kind != fabrics.Subsystem, 1) | bit[uint8](e.NotConnected, 2)
	PutASCII(b[offService:offService+32], strconv.Itoa(int(e.Addr.Port())))
	if extended {
		dst = extension{label: e.Label, other: e.Attributes}.append(dst)
	}
	return dst
}

// ParseEntry decodes and validates the entry that fills b, which is extended
// if it is longer than [EntrySize]. An empty TRADDR stands for def.
func ParseEntry(b []byte, def netip.Addr) (fabrics.Entry, error) {
	p, portErr := parsePort(b, def)
	x, extErr := parseExtension(b[EntrySize:])
	e := fabrics.Entry{
		NQN: p.nqn, Transport: p.transport, Security: p.security, PartitionKey: p.partitionKey,
		SecureChannel:       fabrics.Requirement(b[3] & 3),
		FlowControlOptional: b[3]&(1<<2) != 0,
		ZeroHostID:          b[3]&(1<<3) != 0,
		Authentication:      fabrics.Authentication(b[3] >> 4 & 3),
		PortID:              le.Uint16(b[4:]),
		AdminQueueSize:      le.Uint16(b[8:]),
		NotConnected:        b[10]&(1<<2) != 0,
		Label:               x.label,
		Attributes:          x.other,
	}
	if id := le.Uint16(b[6:]); id != DynamicController {
		e.Static, e.ControllerID = true, id
	}
	var kindErr error
	switch b[2] {
	case subtypeSubsystem:
	case subtypeReferral:
		e.Kind, e.Persistent = fabrics.Referral, b[10]&(1<<1) != 0
	case subtypeCurrent:
		e.Kind, e.Persistent = fabrics.CurrentDiscovery, b[10]&(1<<1) != 0
		e.DuplicateInfo = b[10]&(1<<0) != 0
	default:
		kindErr = fmt.Errorf("unknown subsystem type %d", b[2])
	}
	if x.hostID != nil {
		kindErr = errors.New("a subsystem must not have a host identifier")
	}
	usual := uint16(fabrics.IOPort)
	if e.Kind != fabrics.Subsystem && e.Transport == fabrics.TCP {
		usual = fabrics.DiscoveryPort
	}
	service, serviceErr := ParsePort(b[offService:offService+32], usual)
	if err := cmp.Or(extErr, portErr, kindErr, serviceErr); err != nil {
		return fabrics.Entry{}, fmt.Errorf("entry for %q: %w", string(p.nqn), err)
	}
	e.Addr = netip.AddrPortFrom(p.addr, service)
	return e, e.Validate()
}

// AppendHostEntry appends e, which the caller has validated.
func AppendHostEntry(dst []byte, e *fabrics.HostEntry) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, EntrySize)...)
	b := dst[start:]
	port{e.Host.NQN, e.Transport, e.Addr, e.Security, e.PartitionKey}.put(b)
	b[10] = bit[uint8](e.NotConnected, 2)
	return extension{hostID: &e.Host.ID, label: e.Label, other: e.Attributes}.append(dst)
}

// ParseHostEntry decodes and validates the host entry that fills b. An empty
// TRADDR stands for def.
func ParseHostEntry(b []byte, def netip.Addr) (fabrics.HostEntry, error) {
	p, portErr := parsePort(b, def)
	x, extErr := parseExtension(b[EntrySize:])
	err := cmp.Or(extErr, portErr)
	switch {
	case err != nil:
	case b[2] != 0:
		err = errors.New("a host must not have a subsystem type")
	case x.hostID == nil:
		err = errors.New("no host identifier")
	}
	if err != nil {
		return fabrics.HostEntry{}, fmt.Errorf("entry for host %q: %w", string(p.nqn), err)
	}
	e := fabrics.HostEntry{
		Host:      fabrics.Host{NQN: p.nqn, ID: *x.hostID},
		Transport: p.transport, Addr: p.addr, Security: p.security, PartitionKey: p.partitionKey,
		NotConnected: b[10]&(1<<2) != 0,
		Label:        x.label,
		Attributes:   x.other,
	}
	return e, e.Validate()
}
