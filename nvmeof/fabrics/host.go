package fabrics

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
)

// A UUID is an identifier of RFC 9562, in the byte order of its text form.
type UUID [16]byte

// NewUUID returns a random (version 4) UUID.
func NewUUID() UUID {
	var u UUID
	rand.Read(u[:])
	return u.stamp(4)
}

// DeriveUUID returns a (version 8) UUID that depends only on parts, for an
// identity that must survive a restart. The parts cannot be recovered from it.
// The same parts give the same UUID in every release.
func DeriveUUID(parts ...string) UUID {
	h := sha256.New()
	for _, p := range parts {
		fmt.Fprintf(h, "%d:%s", len(p), p)
	}
	return UUID(h.Sum(nil)).stamp(8)
}

// stamp sets the version and variant fields (RFC 9562 §4.1, §4.2).
func (u UUID) stamp(version byte) UUID {
	u[6] = u[6]&0x0f | version<<4
	u[8] = u[8]&0x3f | 0x80
	return u
}

// ParseUUID parses the 36-character text form, in either case.
func ParseUUID(s string) (UUID, error) {
	if len(s) == 36 && s[8] == '-' && s[13] == '-' && s[18] == '-' && s[23] == '-' {
		if b, err := hex.DecodeString(s[:8] + s[9:13] + s[14:18] + s[19:23] + s[24:]); err == nil {
			return UUID(b), nil
		}
	}
	return UUID{}, fmt.Errorf("%w UUID %.64q: must be hexadecimal digits grouped 8-4-4-4-12", ErrInvalid, s)
}

// String returns the 36-character text form in lower case.
func (u UUID) String() string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])
}

// IsZero reports whether u is the nil UUID.
func (u UUID) IsZero() bool { return u == UUID{} }

// NQN returns the name in the UUID form that holds u.
func (u UUID) NQN() NQN { return NQN(uuidPrefix + u.String()) }

// MarshalText implements [encoding.TextMarshaler].
func (u UUID) MarshalText() ([]byte, error) { return []byte(u.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (u *UUID) UnmarshalText(text []byte) error {
	v, err := ParseUUID(string(text))
	if err == nil {
		*u = v
	}
	return err
}

// A Host is the identity that a party gives when it connects to a controller. The Connect
// command does not authenticate it.
type Host struct {
	NQN NQN
	ID  UUID // the host identifier
}

// NewHost returns a random identity whose name is the UUID form of its ID.
func NewHost() Host {
	id := NewUUID()
	return Host{NQN: id.NQN(), ID: id}
}

// HostFor returns a stable identity for a party that has only a name. The ID
// is the name's UUID, or is derived from the name if it has none.
func HostFor(n NQN) Host {
	id, _ := n.UUID()
	if id.IsZero() {
		id = DeriveUUID(string(n))
	}
	return Host{NQN: n, ID: id}
}
