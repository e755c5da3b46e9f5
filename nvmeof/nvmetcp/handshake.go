package nvmetcp

import (
	"errors"
	"fmt"
)

// Offsets in ICReq and ICResp.
const (
	offVersion = 8
	offAlign   = 10
	offDigests = 11
	offMaxData = 12 // MAXH2CDATA of an ICResp, MAXR2T of an ICReq
)

// initFields returns the fields of an ICReq or ICResp. We need no alignment.
func initFields(f framing, limit uint32) []byte {
	var b [16]byte
	if f.headerDigest {
		b[offDigests] |= flagHeaderDigest
	}
	if f.dataDigest {
		b[offDigests] |= flagDataDigest
	}
	le.PutUint32(b[offMaxData:], limit)
	return b[commonLen:]
}

// parseInit returns the framing that an ICReq asks for or an ICResp grants.
func parseInit(p pdu) (framing, error) {
	h := p.header
	switch {
	case le.Uint16(h[offVersion:]) != 0:
		return framing{}, p.violation(fatalUnsupported, offVersion)
	case h[offAlign] > 31:
		return framing{}, p.badField(offAlign)
	}
	return framing{
		headerDigest: h[offDigests]&flagHeaderDigest != 0,
		dataDigest:   h[offDigests]&flagDataDigest != 0,
		align:        (int(h[offAlign]) + 1) * 4,
	}, nil
}

// initiate is the host's half of the handshake. It returns the most data that
// the controller takes in one PDU.
func (s *stream) initiate(want framing, flags byte) (maxData int, err error) {
	if err := s.send(pduICReq, flags, initFields(want, 0), nil); err != nil {
		return 0, err
	}
	p, err := s.next(pduICResp)
	if err != nil {
		return 0, err
	}
	got, err := parseInit(p)
	limit := le.Uint32(p.header[offMaxData:])
	switch {
	case err != nil:
		return 0, err
	case got.headerDigest && !want.headerDigest, got.dataDigest && !want.dataDigest:
		return 0, p.badField(offDigests)
	case got.headerDigest != want.headerDigest, got.dataDigest != want.dataDigest:
		return 0, fmt.Errorf("the controller refused the digests asked for: %w", errors.ErrUnsupported)
	case flags&flagKickstart == 0 && (limit < 4096 || limit%4 != 0):
		return 0, p.badField(offMaxData)
	}
	s.framing = got
	return int(min(limit, pieceLen)), nil
}

// accept is the controller's half of the handshake. It reports whether the
// connection is for a kickstart.
func (s *stream) accept(allowKickstart bool) (kickstart bool, err error) {
	p, err := s.next(pduICReq)
	if err != nil {
		return false, err
	}
	if kickstart = p.has(flagKickstart); kickstart && !allowKickstart {
		return false, p.violation(fatalUnsupported, offFlags)
	}
	if s.framing, err = parseInit(p); err != nil {
		return false, err
	}
	return kickstart, s.send(pduICResp, 0, initFields(s.framing, maxH2CData), nil)
}
