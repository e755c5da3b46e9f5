package nvmetcp

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
)

var le = binary.LittleEndian

type pduType uint8

const (
	pduICReq    pduType = 0x00
	pduICResp   pduType = 0x01
	pduH2CTerm  pduType = 0x02
	pduC2HTerm  pduType = 0x03
	pduCommand  pduType = 0x04
	pduResponse pduType = 0x05
	pduH2CData  pduType = 0x06
	pduC2HData  pduType = 0x07
	pduR2T      pduType = 0x09
	pduKDReq    pduType = 0x0a
	pduKDResp   pduType = 0x0b
)

// Flags of the common header.
const (
	flagHeaderDigest = 1 << 0
	flagDataDigest   = 1 << 1
	flagLast         = 1 << 2
	flagSuccess      = 1 << 3
	flagKickstart    = 1 << 7 // KDCONN, in an ICReq
)

// Offsets of header fields, which termination requests cite.
const (
	offType       = 0
	offFlags      = 1
	offHeaderLen  = 2
	offDataOffset = 3
	offLen        = 4

	// In data PDUs and R2T.
	offCID    = 8
	offTag    = 10
	offOffset = 12
	offCount  = 16
)

const (
	commonLen    = 8
	maxHeaderLen = 128
	digestLen    = 4

	maxInCapsule = 8192      // what every admin queue takes in a capsule
	maxH2CData   = 128 << 10 // MAXH2CDATA of our server
	maxTransfer  = 1 << 20   // the most data in one command, either way
	pieceLen     = 64 << 10  // the most data that we put in one PDU
)

// pduKinds gives the fixed facts about each type of PDU. The low bit of a type
// is set if the controller sends it.
var pduKinds = [...]struct {
	headerLen int
	maxData   int
	bare      bool // never has digests or padding
}{
	pduICReq:    {128, 0, true},
	pduICResp:   {128, 0, true},
	pduH2CTerm:  {24, maxHeaderLen, true},
	pduC2HTerm:  {24, maxHeaderLen, true},
	pduCommand:  {72, maxInCapsule, false},
	pduResponse: {24, 0, false},
	pduH2CData:  {24, maxH2CData, false},
	pduC2HData:  {24, maxTransfer, false},
	pduR2T:      {24, 0, false},
	pduKDReq:    {12, MaxKickstartAddrs * kickstartRecordLen, false},
	pduKDResp:   {10, 2 * nqnFieldLen, false},
}

// A pdu is a received PDU whose data has yet to be read.
type pdu struct {
	header  []byte // valid until the next is read
	padding int    // bytes between the header's digest and the data
	dataLen int
}

func (p pdu) typ() pduType       { return pduType(p.header[offType]) }
func (p pdu) has(flag byte) bool { return p.header[offFlags]&flag != 0 }

// violation returns a protocol error that is caused by p.
func (p pdu) violation(status fatalStatus, info uint32) error {
	return &violation{status, info, bytes.Clone(p.header)}
}

// badField returns a protocol error for the header field of p at the given offset.
func (p pdu) badField(offset uint32) error { return p.violation(fatalHeaderField, offset) }

// A span is the header of a data PDU or R2T: a part of one command's data.
type span struct {
	cid, tag      uint16
	offset, count uint32
}

func (p pdu) span() span {
	h := p.header
	return span{le.Uint16(h[offCID:]), le.Uint16(h[offTag:]), le.Uint32(h[offOffset:]), le.Uint32(h[offCount:])}
}

func (s span) marshal() (b [16]byte) {
	le.PutUint16(b[offCID-commonLen:], s.cid)
	le.PutUint16(b[offTag-commonLen:], s.tag)
	le.PutUint32(b[offOffset-commonLen:], s.offset)
	le.PutUint32(b[offCount-commonLen:], s.count)
	return b
}

// follows reports whether s starts at done and ends within total.
func (s span) follows(done, total int) bool {
	return int64(s.offset) == int64(done) && int64(s.count) <= int64(total-done)
}

// A framing is what the two ends agreed on when they connected.
type framing struct {
	headerDigest, dataDigest bool
	align                    int // of the data in the PDUs that we send; 0 is none
}

func digest(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }

// append appends a PDU. Its header is fields, after the common part and padded
// with zeros.
func (f framing) append(b []byte, t pduType, flags byte, fields, data []byte) []byte {
	kind := pduKinds[t]
	if kind.bare {
		f = framing{}
	}
	dataOffset := kind.headerLen
	if f.headerDigest {
		flags |= flagHeaderDigest
		dataOffset += digestLen
	}
	if len(data) > 0 && f.align > 0 && t != pduKDResp { // whose layout is fixed
		dataOffset = (dataOffset + f.align - 1) / f.align * f.align
	}
	total := dataOffset + len(data)
	if len(data) > 0 && f.dataDigest {
		flags |= flagDataDigest
		total += digestLen
	}

	start := len(b)
	b = append(b, make([]byte, dataOffset)...)
	h := b[start:]
	h[offType], h[offFlags], h[offHeaderLen] = byte(t), flags, byte(kind.headerLen)
	if len(data) > 0 && !kind.bare {
		h[offDataOffset] = byte(dataOffset)
	}
	le.PutUint32(h[offLen:], uint32(total))
	copy(h[commonLen:kind.headerLen], fields)
	if f.headerDigest {
		le.PutUint32(h[kind.headerLen:], digest(h[:kind.headerLen]))
	}
	b = append(b, data...)
	if flags&flagDataDigest != 0 {
		b = le.AppendUint32(b, digest(data))
	}
	return b
}

// locate checks the lengths in p's header and finds its data.
func (f framing) locate(p *pdu) error {
	kind := pduKinds[p.typ()]
	end, total := int64(kind.headerLen), int64(le.Uint32(p.header[offLen:]))
	if f.headerDigest {
		end += digestLen
	}
	switch {
	case total == end:
		return nil
	case total < end || kind.maxData == 0:
		return p.badField(offLen)
	case p.has(flagDataDigest) != f.dataDigest:
		return p.badField(offFlags)
	}
	start := int64(p.header[offDataOffset])
	if kind.bare || start == 0 && p.typ() == pduKDResp {
		start = end
	}
	if f.dataDigest {
		total -= digestLen
	}
	switch {
	case start < end || start >= total:
		return p.badField(offDataOffset)
	case total-start > int64(kind.maxData):
		return p.violation(fatalLimit, 0)
	}
	p.padding, p.dataLen = int(start-end), int(total-start)
	return nil
}
