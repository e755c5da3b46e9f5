package dnswire

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// UDPSize is the size of message to offer with EDNS in unicast DNS. It fits any IPv6
// path without fragments.
const UDPSize = 1232

// TypeCNAME is the type of an alias, which unicast DNS follows.
const TypeCNAME = dnssd.RecordType(dns.TypeCNAME)

// Package miekg/dns holds names and TXT strings as escaped text. The functions
// here go through wire form, so that no byte is lost and no dot splits a label.

// ToName returns n as miekg/dns spells it. Its inverse is [dnssd.ParseName].
func ToName(n dnssd.Name) string {
	s, _, _ := dns.UnpackDomainName([]byte(n.Wire()), 0) // a Name is well-formed
	return s
}

// ToRR returns a new RR of class IN that packs to the bytes of r.
func ToRR(r dnssd.Record) dns.RR {
	h := dns.RR_Header{Name: ToName(r.Name), Rrtype: uint16(r.Type), Class: dns.ClassINET, Ttl: uint32(r.TTL / time.Second)}
	if target, ok := r.PTR(); ok {
		return &dns.PTR{Hdr: h, Ptr: ToName(target)} // so that the target is compressed
	}
	return &dns.RFC3597{Hdr: h, Rdata: hex.EncodeToString([]byte(r.Data))}
}

// FromRR returns rr as a record. It reports false if its class is not IN, or if
// it is of a type that DNS-SD uses and is malformed, which miekg/dns lets pass.
func FromRR(rr dns.RR) (dnssd.Record, bool) {
	h := rr.Header()
	name, err := dnssd.ParseName(h.Name)
	if err != nil || h.Class != dns.ClassINET {
		return dnssd.Record{}, false
	}
	buf := make([]byte, dns.Len(rr)+1)
	end, err := dns.PackRR(dns.Copy(rr), buf, 0, nil, false) // PackRR writes to its RR
	if err != nil {
		return dnssd.Record{}, false
	}
	const fixed = 10 // type, class, TTL and length
	r := dnssd.Record{Name: name, Type: dnssd.RecordType(h.Rrtype), Data: string(buf[len(name.Wire())+fixed : end])}
	if h.Ttl <= math.MaxInt32 { // a greater one counts as zero (RFC 2181 §8)
		r.TTL = time.Duration(h.Ttl) * time.Second
	}
	ok := true
	switch r.Type {
	case dnssd.TypeA, dnssd.TypeAAAA:
		_, ok = r.Addr()
	case dnssd.TypePTR:
		_, ok = r.PTR()
	case dnssd.TypeSRV:
		_, ok = r.SRV()
	case dnssd.TypeTXT:
		_, ok = r.TXT()
	}
	return r, ok
}

// UnpackMsg is like [dns.Msg.Unpack], but a record with bad data costs only that
// record, and a message with fewer records than it claims is an error unless it
// is marked as truncated.
func UnpackMsg(b []byte) (*dns.Msg, error) {
	const headerSize = 12
	m := new(dns.Msg)
	if len(b) < headerSize {
		return nil, errors.New("message is shorter than its header")
	}
	if err := m.Unpack(b[:headerSize]); err != nil {
		return nil, err
	}
	off := headerSize
	for range binary.BigEndian.Uint16(b[4:]) {
		name, end, err := dns.UnpackDomainName(b, off)
		if off = end + 4; err != nil || off > len(b) {
			return nil, errors.New("message has a malformed question")
		}
		m.Question = append(m.Question, dns.Question{Name: name, Qtype: binary.BigEndian.Uint16(b[end:]), Qclass: binary.BigEndian.Uint16(b[end+2:])})
	}
	for i, section := range []*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
		count := binary.BigEndian.Uint16(b[6+2*i:])
		for n := range count {
			end, ok := endOfRR(b, off)
			if !ok && m.Truncated {
				return m, nil
			} else if !ok {
				return nil, fmt.Errorf("message ends after %d of the %d records of a section", n, count)
			}
			if rr, _, err := dns.UnpackRR(b, off); err == nil {
				*section = append(*section, rr)
			}
			off = end
		}
	}
	if opt := m.IsEdns0(); opt != nil {
		m.Rcode |= opt.ExtendedRcode()
	}
	return m, nil
}

// endOfRR returns the offset after the record at off, if all of it is there.
func endOfRR(b []byte, off int) (int, bool) {
	_, off, err := dns.UnpackDomainName(b, off)
	if off += 10; err != nil || off > len(b) {
		return 0, false
	}
	off += int(binary.BigEndian.Uint16(b[off-2:]))
	return off, off <= len(b)
}
