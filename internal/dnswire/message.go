// Package dnswire reads and writes DNS messages.
//
// Unicast DNS goes through github.com/miekg/dns, to and from whose types this
// package converts. Multicast DNS uses [Message] and [Writer], which work on
// wire bytes: they allocate nothing, lose only the record that is malformed,
// and fill a packet to a given size.
package dnswire

import (
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// Sizes of the fixed parts of a message (RFC 1035 §4.1).
const (
	HeaderLen   = 12
	questionLen = 4
	recordLen   = 10
)

// Flags is the second word of the header.
type Flags uint16

// The flags and fields that multicast DNS uses.
const (
	Response      Flags = 1 << 15
	OpcodeMask    Flags = 0xf << 11
	Authoritative Flags = 1 << 10
	Truncated     Flags = 1 << 9
	RcodeMask     Flags = 0xf
)

// A Class is the class of a question or record.
type Class uint16

// The classes that multicast DNS uses.
const (
	ClassIN  Class = dns.ClassINET
	ClassANY Class = dns.ClassANY

	// TopBit asks for a unicast response in a question, and flushes caches in
	// a record (RFC 6762 §18.12, §18.13).
	TopBit Class = 1 << 15
)

// A Question is one question of a [Message].
type Question struct {
	Name    []byte // uncompressed wire form
	Key     []byte // Name in lower case
	Type    dnssd.RecordType
	Class   Class // without TopBit
	Unicast bool
}

// A Record is one well-formed record of a [Message].
type Record struct {
	Name    []byte // uncompressed wire form
	Key     []byte // Name in lower case
	Data    []byte // with names uncompressed
	DataKey []byte // equal for two records exactly when their data means the same
	TTL     uint32
	Type    dnssd.RecordType
	Class   Class // without TopBit
	Flush   bool
}

// A Message is a parsed message. Its slices refer to the packet and to memory
// that the next Unpack reuses.
type Message struct {
	ID        uint16
	Flags     Flags
	Questions []Question

	// Records holds every section in order. Answers and Authorities are parts of it.
	Records, Answers, Authorities []Record

	UDPSize   int // from the OPT record (RFC 6891 §6.2.3), or 0
	Malformed int // the records that were left out; a cut-off tail counts as one

	arena []byte
}

// ErrMalformed is the error for a packet whose header or questions cannot be read.
var ErrMalformed = errors.New("malformed DNS message")

// Unpack parses a packet into m. A malformed record costs that record only,
// unless it hides where the next one starts.
func (m *Message) Unpack(packet []byte) error {
	if len(packet) < HeaderLen {
		return ErrMalformed
	}
	be := binary.BigEndian
	m.ID, m.Flags = be.Uint16(packet), Flags(be.Uint16(packet[2:]))
	m.Questions, m.Records, m.arena = m.Questions[:0], m.Records[:0], m.arena[:0]
	m.UDPSize, m.Malformed = 0, 0

	off := HeaderLen
	for range be.Uint16(packet[4:]) {
		name, end := m.name(packet, off)
		if name == nil || end+questionLen > len(packet) {
			return ErrMalformed
		}
		class := Class(be.Uint16(packet[end+2:]))
		m.Questions = append(m.Questions, Question{
			Name: name, Key: m.fold(name, 0),
			Type:  dnssd.RecordType(be.Uint16(packet[end:])),
			Class: class &^ TopBit, Unicast: class&TopBit != 0,
		})
		off = end + questionLen
	}

	var ends [3]int
	for section := range ends {
		for n := be.Uint16(packet[6+2*section:]); n > 0 && off >= 0; n-- {
			off = m.record(packet, off)
		}
		ends[section] = len(m.Records)
	}
	m.Answers, m.Authorities = m.Records[:ends[0]], m.Records[ends[0]:ends[1]]
	return nil
}

// record reads the record at off and returns where it ends, or -1 if that
// cannot be known.
func (m *Message) record(packet []byte, off int) int {
	be := binary.BigEndian
	name, off := m.name(packet, off)
	if off < 0 || off+recordLen > len(packet) {
		m.Malformed++
		return -1
	}
	start := off + recordLen
	end := start + int(be.Uint16(packet[off+8:]))
	if end > len(packet) {
		m.Malformed++
		return -1
	}
	t, class := dnssd.RecordType(be.Uint16(packet[off:])), Class(be.Uint16(packet[off+2:]))
	if uint16(t) == dns.TypeOPT { // its class is a size, and it is no data (RFC 6762 §10.2)
		m.UDPSize = max(int(class), dns.MinMsgSize)
		return end
	}
	data, key, ok := m.data(t, packet[:end], start)
	if name == nil || !ok {
		m.Malformed++
		return end
	}
	m.Records = append(m.Records, Record{
		Name: name, Key: m.fold(name, 0), Data: data, DataKey: key,
		TTL: be.Uint32(packet[off+4:]), Type: t,
		Class: class &^ TopBit, Flush: class&TopBit != 0,
	})
	return end
}

// name expands the name at off onto the arena. The name is nil if it is
// malformed, and end is -1 if even its extent cannot be known.
func (m *Message) name(packet []byte, off int) (name []byte, end int) {
	const maxPointers = dnssd.MaxNameLen / 2 // one for each label
	start, end := len(m.arena), -1
	for pointers := 0; off < len(packet) && pointers <= maxPointers; {
		switch n := int(packet[off]); {
		case n >= 0xc0 && off+1 < len(packet): // a pointer (RFC 1035 §4.1.4)
			if end < 0 {
				end = off + 2
			}
			target := int(binary.BigEndian.Uint16(packet[off:]) & 0x3fff)
			if target < HeaderLen || target >= off {
				return nil, end
			}
			off = target
			pointers++
		case n > dnssd.MaxLabelLen || off+1+n > len(packet):
			return nil, end
		default:
			if len(m.arena)-start <= dnssd.MaxNameLen {
				m.arena = append(m.arena, packet[off:off+1+n]...)
			} else if end >= 0 {
				return nil, end
			}
			if off += 1 + n; n > 0 {
				continue
			}
			if end < 0 {
				end = off
			}
			if len(m.arena)-start > dnssd.MaxNameLen {
				return nil, end
			}
			return m.arena[start:], end
		}
	}
	return nil, end
}

// fold returns b with the ASCII letters from offset on in lower case.
func (m *Message) fold(b []byte, offset int) []byte {
	isUpper := func(c byte) bool { return 'A' <= c && c <= 'Z' }
	for i := offset; i < len(b); i++ {
		if !isUpper(b[i]) {
			continue
		}
		m.arena = append(m.arena, b...)
		b = m.arena[len(m.arena)-len(b):]
		for ; i < len(b); i++ {
			if isUpper(b[i]) {
				b[i] += 'a' - 'A'
			}
		}
	}
	return b
}
