package fabrics

import (
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"
	"net/netip"
	"slices"
)

var (
	// ErrAuthentication is wrapped by the error for an exchange in which either
	// side did not accept the other. The same secrets will fail again.
	ErrAuthentication = errors.New("authentication failed")
	// ErrNoSecret is wrapped by the error for a connection that needs a secret or a
	// TLS key, when there is none.
	ErrNoSecret = errors.New("no secret")
)

// A Hash is a hash function of DH-HMAC-CHAP or TLS, by its identifier on the wire.
type Hash uint8

// The hash functions.
const (
	NoHash Hash = iota // "none"
	SHA256             // "sha256"
	SHA384             // "sha384"
	SHA512             // "sha512"
)

var hashes = enum[Hash]{"hash", []string{"none", "sha256", "sha384", "sha512"}}

// New returns the function. It panics for [NoHash] and unknown values.
func (h Hash) New() hash.Hash {
	return [...]func() hash.Hash{sha256.New, sha512.New384, sha512.New}[h-SHA256]()
}

// String returns the text form.
func (h Hash) String() string { return hashes.format(h) }

// MarshalText implements [encoding.TextMarshaler].
func (h Hash) MarshalText() ([]byte, error) { return hashes.marshal(h) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (h *Hash) UnmarshalText(text []byte) error { return hashes.unmarshal(h, text) }

// A DHGroup is a Diffie-Hellman group of RFC 7919, by its identifier on the wire.
type DHGroup uint8

// The groups.
const (
	NullGroup DHGroup = iota // "null": no Diffie-Hellman exchange
	FFDHE2048                // "ffdhe2048"
	FFDHE3072                // "ffdhe3072"
	FFDHE4096                // "ffdhe4096"
	FFDHE6144                // "ffdhe6144"
	FFDHE8192                // "ffdhe8192"
)

var dhGroups = enum[DHGroup]{"group", []string{"null", "ffdhe2048", "ffdhe3072", "ffdhe4096", "ffdhe6144", "ffdhe8192"}}

// String returns the text form.
func (g DHGroup) String() string { return dhGroups.format(g) }

// MarshalText implements [encoding.TextMarshaler].
func (g DHGroup) MarshalText() ([]byte, error) { return dhGroups.marshal(g) }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (g *DHGroup) UnmarshalText(text []byte) error { return dhGroups.unmarshal(g, text) }

// An Association names the two ends of a connection, for a hook that looks up
// their secrets. The host is whoever connects, even if that is a DDC or a CDC.
type Association struct {
	// Host and Subsystem are the names in the Connect command, so Subsystem may be
	// [DiscoveryNQN]. They have not been authenticated yet.
	Host, Subsystem NQN
	// Remote is the address of the other end.
	Remote netip.AddrPort
}

// A CredentialsFunc looks up the secrets of an association. It is called for each
// queue and each re-authentication, concurrently, so secrets can change at any time.
//
// For an unknown peer it returns the zero value. An error means that the lookup failed, for
// example because a vault is down. A new connection then fails with an error that the peer
// retries, and a connection that has already authenticated stays.
type CredentialsFunc func(context.Context, Association) (Credentials, error)

// AdmitUnknown returns a hook that is like f, except that a controller admits the hosts for
// which f has no secret without authenticating them. Such a host can register under its own
// NQN, unless the controller checks its [Proof], as cdc.Config.RequireProof does. If f is
// nil, so is the result.
func (f CredentialsFunc) AdmitUnknown() CredentialsFunc {
	if f == nil {
		return nil
	}
	return func(ctx context.Context, a Association) (Credentials, error) {
		c, err := f(ctx, a)
		c.Optional = c.Optional || err == nil && c.Host.IsZero()
		return c, err
	}
}

// Credentials say how an association authenticates with DH-HMAC-CHAP (§8.3.4.5). Both ends
// hold the same secrets. Given the zero value, a controller refuses the host, and a host
// can connect only to a controller that does not ask it to authenticate.
type Credentials struct {
	// Host is the secret with which the host authenticates.
	Host Secret
	// FormerHost is a secret that a controller accepts as well, while Host is
	// being rolled out.
	FormerHost Secret
	// Controller is the secret with which the controller authenticates. A host that has it
	// requires the controller to authenticate; a controller does so when asked. It needs
	// Host.
	Controller Secret
	// FormerController is a secret that a host accepts as well, while Controller is
	// being rolled out. The kernel's host does not.
	FormerController Secret

	// Optional makes a controller admit the host without asking it to authenticate. The
	// host may still do so, if Host is set.
	//
	// If the host has a secret and does not authenticate, it can only read. It does not
	// count as connected under that NQN, nor as a CDC. The secret then does not protect
	// what it reads: anyone who claims the NQN can read what is zoned or restricted to it,
	// and a DDC's own record.
	Optional bool

	// Hashes and Groups list what is acceptable, best first. By default all are,
	// and a controller prefers SHA-512 and ffdhe3072.
	Hashes []Hash
	Groups []DHGroup
}

// Validate reports whether c can be used. The error wraps [ErrInvalid].
func (c Credentials) Validate() error {
	switch {
	case c.Host.IsZero() && (!c.Controller.IsZero() || !c.FormerHost.IsZero()):
		return fmt.Errorf("%w credentials: the other secrets need the host's secret too", ErrInvalid)
	case c.Controller.IsZero() && !c.FormerController.IsZero():
		return fmt.Errorf("%w credentials: FormerController needs Controller", ErrInvalid)
	case slices.ContainsFunc(c.Hashes, func(h Hash) bool { return h < SHA256 || h > SHA512 }):
		return fmt.Errorf("%w hashes %v: each must be sha256, sha384 or sha512", ErrInvalid, c.Hashes)
	case slices.ContainsFunc(c.Groups, func(g DHGroup) bool { return g > FFDHE8192 }):
		return fmt.Errorf("%w groups %v: each must be null or an ffdhe group", ErrInvalid, c.Groups)
	}
	return nil
}

// A Proof says how a connection was authenticated. With the zero value, neither end has
// been authenticated.
type Proof struct {
	// Hash and Group are those of the last DH-HMAC-CHAP exchange, in which the
	// host proved its name. Hash is [NoHash] if there has been none.
	Hash  Hash
	Group DHGroup
	// Mutual says that the controller answered the host's challenge too.
	Mutual bool
	// TLS says that the connection is inside TLS, with a pre-shared key that was
	// made for these two names.
	TLS bool
}

// Authenticated reports whether the host has authenticated, by DH-HMAC-CHAP or TLS.
func (p Proof) Authenticated() bool { return p.Hash != NoHash || p.TLS }
