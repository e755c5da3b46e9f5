package nvme

// The Fabrics commands that carry authentication messages (§6.1, §6.2).
const (
	FabricsAuthSend    FabricsType = 0x05
	FabricsAuthReceive FabricsType = 0x06
)

// The bits of [ConnectNeedsAuth].
const (
	ConnectAuthenticate = 1 << 17 // ATR
	ConnectConcatenate  = 1 << 18 // ASCR: and then move to TLS with a generated key
)

const (
	// authProtocol is SECP, SPSP1 and SPSP0 for in-band authentication.
	authProtocol = 0xe9_01_01_00
	// maxAuthData is more than the longest message, a Negotiate of 255 descriptors.
	maxAuthData = 16 << 10
)

// Auth returns an Authentication Send or Receive command for n bytes.
func Auth(t FabricsType, n int) SQE {
	s := NewFabricsSQE(t)
	s.SetCDW(10, authProtocol)
	s.SetCDW(11, uint32(n))
	return s
}

// IsAuth reports whether s is Authentication Send or Receive.
func (s *SQE) IsAuth() bool { return s.IsFabrics(FabricsAuthSend) || s.IsFabrics(FabricsAuthReceive) }

// AuthLen returns the length of the data of Authentication Send or Receive, and
// whether the command's fields are valid. The limit is 16 KiB.
func (s *SQE) AuthLen() (int, bool) {
	n := s.CDW(11)
	return int(n), s.CDW(10)&^0xff == authProtocol && n > 0 && n <= maxAuthData
}
