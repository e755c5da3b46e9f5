package dnssd

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// A RecordType is the type of a DNS resource record.
type RecordType uint16

// The record types that DNS-SD uses.
const (
	TypeA    RecordType = 1
	TypePTR  RecordType = 12
	TypeTXT  RecordType = 16
	TypeAAAA RecordType = 28
	TypeSRV  RecordType = 33
	TypeNSEC RecordType = 47
	TypeANY  RecordType = 255 // in a question only
)

// String returns the type's mnemonic, or the form "TYPE99" of RFC 3597 §5.
func (t RecordType) String() string {
	switch t {
	case TypeA:
		return "A"
	case TypePTR:
		return "PTR"
	case TypeTXT:
		return "TXT"
	case TypeAAAA:
		return "AAAA"
	case TypeSRV:
		return "SRV"
	case TypeNSEC:
		return "NSEC"
	case TypeANY:
		return "ANY"
	}
	return fmt.Sprintf("TYPE%d", uint16(t))
}

// The lifetimes that RFC 6762 §10 recommends.
const (
	hostTTL  = 120 * time.Second // records that are about a host name
	otherTTL = 75 * time.Minute
)

// A Record is a DNS resource record of class IN.
type Record struct {
	Name Name
	Type RecordType
	TTL  time.Duration
	Data string // in wire form, with no name compressed
}

// SRV is the data of an SRV record (RFC 2782).
type SRV struct {
	Priority, Weight, Port uint16
	Target                 Name
}

// NewPTR returns a PTR record. Like the other constructors, it sets the TTL
// that RFC 6762 §10 recommends.
func NewPTR(name, target Name) Record { return Record{name, TypePTR, otherTTL, target.Wire()} }

// NewTXT returns a TXT record.
func NewTXT(name Name, txt txtrecord.Record) Record {
	return Record{name, TypeTXT, otherTTL, txt.Wire()}
}

// NewSRV returns an SRV record.
func NewSRV(name Name, srv SRV) Record {
	b := make([]byte, 6)
	binary.BigEndian.PutUint16(b, srv.Priority)
	binary.BigEndian.PutUint16(b[2:], srv.Weight)
	binary.BigEndian.PutUint16(b[4:], srv.Port)
	return Record{name, TypeSRV, hostTTL, string(b) + srv.Target.Wire()}
}

// NewAddr returns an A or an AAAA record. The zone of addr is dropped.
func NewAddr(name Name, addr netip.Addr) Record {
	addr = addr.Unmap()
	t := TypeAAAA
	if addr.Is4() {
		t = TypeA
	}
	return Record{name, t, hostTTL, string(addr.AsSlice())}
}

// PTR returns the target of r, if r is a well-formed PTR record.
func (r Record) PTR() (Name, bool) {
	if r.Type != TypePTR {
		return Name{}, false
	}
	target, err := NameFromWire(r.Data)
	return target, err == nil
}

// TXT returns the attributes of r, if r is a well-formed TXT record.
func (r Record) TXT() (txtrecord.Record, bool) {
	if r.Type != TypeTXT {
		return txtrecord.Record{}, false
	}
	txt, err := txtrecord.Parse(r.Data)
	return txt, err == nil
}

// SRV returns the data of r, if r is a well-formed SRV record.
func (r Record) SRV() (SRV, bool) {
	if r.Type != TypeSRV || len(r.Data) < 6 {
		return SRV{}, false
	}
	target, err := NameFromWire(r.Data[6:])
	if err != nil {
		return SRV{}, false
	}
	b, be := []byte(r.Data[:6]), binary.BigEndian
	return SRV{be.Uint16(b), be.Uint16(b[2:]), be.Uint16(b[4:]), target}, true
}

// Addr returns the address of r, if r is a well-formed A or AAAA record.
func (r Record) Addr() (netip.Addr, bool) {
	if r.Type == TypeA && len(r.Data) == 4 || r.Type == TypeAAAA && len(r.Data) == 16 {
		return netip.AddrFromSlice([]byte(r.Data))
	}
	return netip.Addr{}, false
}

// String returns the name, TTL in seconds, type and data, safe for a terminal.
func (r Record) String() string {
	data := fmt.Sprintf(`\# %d %x`, len(r.Data), r.Data) // RFC 3597 §5
	if target, ok := r.PTR(); ok {
		data = target.String()
	} else if srv, ok := r.SRV(); ok {
		data = fmt.Sprint(srv.Priority, srv.Weight, srv.Port, srv.Target)
	} else if addr, ok := r.Addr(); ok {
		data = addr.String()
	} else if txt, ok := r.TXT(); ok {
		if data = txt.String(); data == "" {
			data = `""`
		}
	}
	return fmt.Sprintf("%v %d %v %s", r.Name, r.TTL/time.Second, r.Type, data)
}
