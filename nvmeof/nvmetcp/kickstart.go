package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// MaxKickstartAddrs is the most addresses in one [KickstartRequest].
const MaxKickstartAddrs = 64

// A KickstartRequest is a DDC's request that a CDC pull its entries
// (§8.3.2.2.2.1).
type KickstartRequest struct {
	// Addrs is where the DDC serves its log over TCP. A zero IP address stands
	// for the one from which the CDC sees the request come; a server fills it
	// in, and gives a link-local address the zone of the connection.
	Addrs []netip.AddrPort

	// Entries is how many entries the pull will register. More than 65,535
	// are sent as that.
	Entries int
}

const (
	kickstartRecordLen = 290
	nqnFieldLen        = 256

	offKickstartRecords = 8
	offKickstartEntries = 10
	offKickstartStatus  = 8
	offKickstartReason  = 9

	kickstartSuccess = 1 << 0
	kickstartFailure = 1 << 1
)

// A refusal is the set of reasons why a kickstart failed (FAILRSN).
type refusal uint8

const (
	refusedSilently refusal = 2 << iota
	refusedTransport
	refusedFamily
	refusedAddr
	refusedService
	refusedResources
)

func (r refusal) Error() string {
	var reasons []string
	for i, text := range []string{
		"no reason given", "invalid transport type", "invalid address family",
		"the address does not fit its family", "the service does not fit the transport", "out of resources",
	} {
		if r&(refusedSilently<<i) != 0 {
			reasons = append(reasons, text)
		}
	}
	return "refused: " + strings.Join(reasons, ", ")
}

func (r refusal) Is(target error) bool {
	switch target {
	case ErrDenied:
		return r&refusedSilently != 0
	case ErrNoResources:
		return r&refusedResources != 0
	}
	return target == fabrics.ErrInvalid && r&^(refusedSilently|refusedResources) != 0
}

// Kickstart asks the CDC at addr to pull from the addresses in req, and returns
// the NQN under which the CDC will connect. It may do so before Kickstart has
// returned. Of cfg, only the digests, Timeout, Link, DialContext and TLS apply, for
// which Host and NQN select the key. A kickstart has no in-band authentication.
//
// A CDC that has no room fails with [ErrNoResources]; one that refuses without
// a reason, with [ErrDenied].
func Kickstart(ctx context.Context, addr netip.AddrPort, cfg ClientConfig, req KickstartRequest) (fabrics.NQN, error) {
	if n := len(req.Addrs); n == 0 || n > MaxKickstartAddrs {
		return "", fmt.Errorf("%w kickstart: %d addresses, must be 1 to %d", fabrics.ErrInvalid, n, MaxKickstartAddrs)
	}
	if i := slices.IndexFunc(req.Addrs, func(a netip.AddrPort) bool { return a.Port() == 0 || isWild(a.Addr()) }); i >= 0 {
		return "", fmt.Errorf("%w kickstart address %q: must be unicast and have a port", fabrics.ErrInvalid, req.Addrs[i])
	}
	cfg, err := cfg.complete()
	if err != nil {
		return "", err
	}
	var nqn fabrics.NQN
	s, err := cfg.open(ctx, addr, func(s *stream) (err error) {
		if _, err = s.initiate(cfg.framing(), flagKickstart); err == nil {
			nqn, err = s.kickstart(req)
		}
		return err
	})
	if err != nil {
		return "", fmt.Errorf("nvmetcp: kickstart %v: %w", addr, err)
	}
	s.close(nil)
	return nqn, nil
}

// isWild reports whether a names no single machine.
func isWild(a netip.Addr) bool {
	a = a.WithZone("").Unmap()
	return a.IsValid() && !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast() && !a.IsLoopback()
}

// kickstart sends a KDReq and reads the KDResp.
func (s *stream) kickstart(req KickstartRequest) (fabrics.NQN, error) {
	fields := le.AppendUint16(nil, uint16(len(req.Addrs)))
	fields = le.AppendUint16(fields, uint16(min(max(req.Entries, 0), math.MaxUint16)))
	records := make([]byte, len(req.Addrs)*kickstartRecordLen)
	for i, a := range req.Addrs {
		b := records[i*kickstartRecordLen:][:kickstartRecordLen]
		b[0], b[1] = nvme.TransportTCP, nvme.Family(a.Addr())
		if !a.Addr().IsValid() {
			b[1] = nvme.Family(addrPort(s.conn.LocalAddr()).Addr())
		}
		nvme.PutASCII(b[2:34], strconv.Itoa(int(a.Port())))
		nvme.PutAddr(b[34:], a.Addr())
	}
	if err := s.send(pduKDReq, 0, fields, records); err != nil {
		return "", err
	}

	p, err := s.next(pduKDResp)
	if err != nil {
		return "", err
	}
	name := make([]byte, p.dataLen)
	if err := s.readData(p, name); err != nil {
		return "", err
	}
	// An early implementation reports success as zero, so this checks only for signs of failure.
	if reason := refusal(p.header[offKickstartReason]) & 0x7e; reason != 0 {
		return "", reason
	}
	if p.header[offKickstartStatus]&kickstartFailure != 0 {
		return "", refusedSilently
	}
	return fabrics.ParseNQN(nvme.Text(name))
}

// parseKickstart decodes the records of a KDReq from remote. It skips records for other
// transports, provided that one is for TCP. The error is a refusal.
func parseKickstart(records []byte, remote netip.Addr) ([]netip.AddrPort, error) {
	if len(records) == 0 {
		return nil, refusedSilently
	}
	var addrs []netip.AddrPort
	for b := range slices.Chunk(records, kickstartRecordLen) {
		if b[0] != nvme.TransportTCP {
			continue
		}
		addr, addrErr := nvme.ParseAddr(b[34:], remote)
		port, portErr := nvme.ParsePort(b[2:34], fabrics.DiscoveryPort)
		switch {
		case b[1] != nvme.FamilyIPv4 && b[1] != nvme.FamilyIPv6:
			return nil, refusedFamily
		case addrErr != nil, !addr.IsValid(), isWild(addr), nvme.Family(addr) != b[1]:
			return nil, refusedAddr
		case portErr != nil, port == 0:
			return nil, refusedService
		}
		addrs = append(addrs, netip.AddrPortFrom(inZoneOf(addr, remote), port))
	}
	if len(addrs) == 0 {
		return nil, refusedTransport
	}
	return addrs, nil
}

// serveKickstart answers the one request of a kickstart connection.
func (s *session) serveKickstart() error {
	p, err := s.next(pduKDReq)
	if err != nil {
		return err
	}
	if int(le.Uint16(p.header[offKickstartRecords:]))*kickstartRecordLen != p.dataLen {
		return p.badField(offKickstartRecords)
	}
	records := make([]byte, p.dataLen)
	if err := s.readData(p, records); err != nil {
		return err
	}

	if id := s.auth.identity; id.Host != "" {
		s.peer.Host.NQN, s.peer.Proof.TLS = id.Host, true
		s.report(nil)
	}
	ctx, cancel := s.hookContext()
	defer cancel()
	req := KickstartRequest{Entries: int(le.Uint16(p.header[offKickstartEntries:]))}
	if req.Addrs, err = parseKickstart(records, s.peer.Remote.Addr()); err == nil {
		err = s.srv.cfg.Kickstart(ctx, s.peer, req)
	}
	fields := []byte{kickstartSuccess, 0}
	if err != nil {
		s.logRefusal("kickstart", err)
		reason := refusedSilently
		if !errors.As(err, &reason) && errors.Is(err, ErrNoResources) {
			reason = refusedResources
		}
		fields = []byte{kickstartFailure, byte(reason)}
	}
	name := make([]byte, nqnFieldLen)
	copy(name, s.srv.cfg.NQN)
	if err := s.send(pduKDResp, 0, fields, name); err != nil {
		return err
	}
	s.linger()
	return nil
}
