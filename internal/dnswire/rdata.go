package dnswire

import (
	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// layout tells where the names are in the data of a type whose names may be
// compressed (RFC 6762 §18.14): after prefix bytes and before suffix bytes.
func layout(t dnssd.RecordType) (prefix, names, suffix int) {
	switch uint16(t) {
	case dns.TypePTR, dns.TypeNS, dns.TypeCNAME, dns.TypeDNAME, dns.TypeNSEC:
		return 0, 1, 0
	case dns.TypeSRV:
		return 6, 1, 0
	case dns.TypeMX, dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		return 2, 1, 0
	case dns.TypeRP:
		return 0, 2, 0
	case dns.TypePX:
		return 2, 2, 0
	case dns.TypeSOA:
		return 0, 2, 20
	}
	return 0, 0, 0
}

// data checks the record data that runs from off to the end of packet, and
// returns it with its names expanded, and its key.
func (m *Message) data(t dnssd.RecordType, packet []byte, off int) (data, key []byte, ok bool) {
	prefix, names, suffix := layout(t)
	if names == 0 {
		data = packet[off:]
		return data, data, validPlain(t, data)
	}
	if off+prefix > len(packet) {
		return nil, nil, false
	}
	start := len(m.arena)
	m.arena = append(m.arena, packet[off:off+prefix]...)
	off += prefix
	for range names {
		var name []byte
		if name, off = m.name(packet, off); name == nil {
			return nil, nil, false
		}
	}
	rest := packet[off:]
	m.arena = append(m.arena, rest...)
	data = m.arena[start:]
	switch {
	case t == dnssd.TypeNSEC:
		// The next name means nothing, and the first bitmap must be the
		// restricted one (RFC 6762 §6.1).
		return data, rest, len(rest) >= 3 && rest[0] == 0 && rest[1] >= 1 && rest[1] <= 32 && int(rest[1]) <= len(rest)-2
	case suffix > 0:
		return data, data, len(rest) == suffix
	}
	return data, m.fold(data, prefix), len(rest) == 0
}

// validPlain checks data that holds no name.
func validPlain(t dnssd.RecordType, data []byte) bool {
	switch t {
	case dnssd.TypeA:
		return len(data) == 4
	case dnssd.TypeAAAA:
		return len(data) == 16
	case dnssd.TypeTXT:
		i := 0
		for i < len(data) {
			i += 1 + int(data[i])
		}
		return i == len(data)
	}
	return t != dnssd.TypeANY
}

// DataKey returns what [Record.DataKey] is for well-formed data of type t.
func DataKey(t dnssd.RecordType, data string) string {
	if _, names, _ := layout(t); names == 0 {
		return data
	}
	var m Message
	if _, key, _ := m.data(t, []byte(data), 0); string(key) != data {
		return string(key)
	}
	return data
}

// MapNames returns data of type t with each name in it replaced by what f returns.
// It reports false if f does, or if a name is malformed.
func MapNames(t dnssd.RecordType, data string, f func(dnssd.Name) (dnssd.Name, bool)) (string, bool) {
	prefix, names, _ := layout(t)
	if prefix > len(data) {
		return "", false
	}
	out, rest := data[:prefix], data[prefix:]
	for range names {
		end := nameLen(rest)
		name, err := dnssd.NameFromWire(rest[:end])
		if err != nil {
			return "", false
		}
		name, ok := f(name)
		if !ok {
			return "", false
		}
		out, rest = out+name.Wire(), rest[end:]
	}
	return out + rest, true
}

// nameLen returns the length of the uncompressed name that data begins with, or
// len(data) if the name is cut short.
func nameLen(data string) int {
	i := 0
	for i < len(data) && data[i] != 0 {
		i += 1 + int(data[i])
	}
	return min(i+1, len(data))
}

// NSEC returns the data of an NSEC record which says that name, in wire form,
// has the given types and no others (RFC 6762 §6.1). All must be below 256.
func NSEC(name string, types []dnssd.RecordType) string {
	var bitmap [32]byte
	size := 1
	for _, t := range types {
		bitmap[t/8] |= 0x80 >> (t % 8)
		size = max(size, int(t/8)+1)
	}
	return name + string([]byte{0, byte(size)}) + string(bitmap[:size])
}

// Denies reports whether the NSEC record with the given DataKey says that its
// name has no record of type t.
func Denies(nsecKey string, t dnssd.RecordType) bool {
	bitmap := nsecKey[2 : 2+int(nsecKey[1])]
	i := int(t / 8)
	return t < dnssd.TypeANY && (i >= len(bitmap) || bitmap[i]&(0x80>>(t%8)) == 0)
}
