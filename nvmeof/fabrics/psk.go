package fabrics

import (
	"cmp"
	"context"
	"crypto/hkdf"
	"encoding/base64"
	"fmt"
	"regexp"
	"strings"
)

// A TLSKey is a pre-shared key of NVMe/TCP (TCP Transport Specification 1.0,
// §3.6.1). The zero value is no key. It is compared and redacted as a [Secret] is.
type TLSKey struct{ key key }

var tlsKeyFormat = keyFormat{"TLS key", "NVMeTLSkey-1", SHA384, []int{32, 48}}

// NewTLSKey returns a random key for [SHA256] or [SHA384]. With [NoHash] it has 32
// bytes and is retained as it is. It panics for any other hash.
func NewTLSKey(h Hash) TLSKey { return TLSKey{tlsKeyFormat.generate(h)} }

// ParseTLSKey reads the interchange format "NVMeTLSkey-1:xx:BASE64:", as
// nvme gen-tls-key prints it. It ignores white space around it. The error never
// holds any of s.
func ParseTLSKey(s string) (TLSKey, error) {
	parsed, err := tlsKeyFormat.parse(s)
	k := TLSKey{parsed}
	if h := parsed.hash; h != NoHash && h != k.suite() {
		return TLSKey{}, fmt.Errorf("%w TLS key: one for %v must have %d bytes", ErrInvalid, h, h.New().Size())
	}
	return k, err
}

// suite returns the hash of the cipher suite, which follows from the length.
func (k TLSKey) suite() Hash {
	if len(k.Bytes()) == 48 {
		return SHA384
	}
	return SHA256
}

// IsZero reports whether k is no key.
func (k TLSKey) IsZero() bool { return k == TLSKey{} }

// Reveal returns the text that [ParseTLSKey] reads, or "" for the zero value.
func (k TLSKey) Reveal() string { return tlsKeyFormat.reveal(k.key) }

// Bytes returns a copy of the key itself.
func (k TLSKey) Bytes() []byte { return k.key.bytes() }

// String returns the redacted form.
func (k TLSKey) String() string { return tlsKeyFormat.redact(k.key) }

// MarshalText returns the redacted form, which UnmarshalText refuses.
func (k TLSKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText is like [ParseTLSKey], but empty text gives the zero value.
func (k *TLSKey) UnmarshalText(text []byte) error { return unmarshalKey(k, text, ParseTLSKey) }

// A Derivation says how a configured key becomes a [PSK]. Both ends must use the
// same. The zero value is that of current Linux and of nvme-cli from 2.16.
type Derivation struct {
	// Version0 makes the identity that TP8018 made obsolete, the only one that
	// SPDK knows.
	Version0 bool
	// Compat encodes HKDF's labels as libnvme 1.7 to 1.15 did, and not as
	// RFC 8446 §7.1 says.
	Compat bool
}

// Derive returns the PSK for a host and a subsystem, from a configured key.
func (k TLSKey) Derive(host, subsystem NQN, d Derivation) (PSK, error) {
	h := k.suite()
	id := PSKIdentity{Hash: h, Host: host, Subsystem: subsystem}
	err := (PSK{id, k}).Validate()
	retained := k.Bytes()
	if err == nil && k.key.hash != NoHash {
		retained, err = d.expand(h, retained, "HostNQN", string(host))
	}
	if err != nil {
		return PSK{}, err
	}
	binding := id.String()
	if !d.Version0 {
		id.Digest = base64.StdEncoding.EncodeToString(h.mac(retained, fmt.Sprintf("%s %s NVMe-over-Fabrics", host, subsystem)))
		binding = fmt.Sprintf("%02d %s", h, id.Digest)
	}
	final, err := d.expand(h, retained, "nvme-tls-psk", binding)
	if err != nil {
		return PSK{}, err
	}
	return PSK{id, TLSKey{newKey(h, final)}}, nil
}

// expand is HKDF-Extract without a salt, and then HKDF-Expand-Label.
func (d Derivation) expand(h Hash, key []byte, label, binding string) ([]byte, error) {
	label = "tls13 " + label
	size := byte(len(key))
	info := string([]byte{size, 0}) + label + binding
	if !d.Compat {
		if len(binding) > 255 {
			return nil, fmt.Errorf("%w PSK identity %q: version 0 holds at most 255 bytes", ErrInvalid, binding)
		}
		info = string([]byte{0, size, byte(len(label))}) + label + string([]byte{byte(len(binding))}) + binding
	}
	return hkdf.Key(h.New, key, nil, info, len(key))
}

// A PSK is what a TLS handshake uses, and what a line of nvme-cli's key file and
// the kernel's keyring hold. Its key is final, and is not derived again.
type PSK struct {
	Identity PSKIdentity
	Key      TLSKey
}

// A PSKFunc looks up the TLS keys of an association, for each handshake and
// concurrently. A host offers the first, and a controller accepts any. For an
// unknown peer it returns none.
type PSKFunc func(context.Context, Association) ([]PSK, error)

// Validate reports whether p can be used. The error wraps [ErrInvalid].
func (p PSK) Validate() error {
	if id, err := ParsePSKIdentity(p.Identity.String()); err != nil || id != p.Identity {
		return cmp.Or(err, errIdentity)
	}
	if h := p.Identity.Hash; p.Key.IsZero() || p.Key.suite() != h {
		return fmt.Errorf("%w TLS key: one for %v must have %d bytes", ErrInvalid, h, h.New().Size())
	}
	return nil
}

// A PSKIdentity names a [PSK], and the only host and subsystem that may use it.
type PSKIdentity struct {
	Hash            Hash // of the cipher suite: SHA256 or SHA384
	Host, Subsystem NQN  // without spaces, which would make the text ambiguous
	// Digest tells the keys of one pair apart. It is empty in version 0.
	Digest string
	// Generated marks a key from secure concatenation.
	Generated bool
}

var (
	identityForm = regexp.MustCompile(`^NVMe([01])([RG])0([12]) ([^ ]+) ([^ ]+)(?: ([A-Za-z0-9+/=]{1,64}))?$`)
	errIdentity  = fmt.Errorf(`%w PSK identity: must look like "NVMe1R01 HOST-NQN SUBSYSTEM-NQN DIGEST" or "NVMe0R01 HOST-NQN SUBSYSTEM-NQN"`, ErrInvalid)
)

// ParsePSKIdentity reads an identity of version 0 or 1. The error never holds any
// of s, which may be a misplaced key.
func ParsePSKIdentity(s string) (PSKIdentity, error) {
	m := identityForm.FindStringSubmatch(s)
	if m == nil || (m[1] == "0") != (m[6] == "") {
		return PSKIdentity{}, errIdentity
	}
	if rule := cmp.Or(checkText(m[4], MaxNQNLen), checkText(m[5], MaxNQNLen)); rule != "" {
		return PSKIdentity{}, fmt.Errorf("%w NQN in a PSK identity: %s", ErrInvalid, rule)
	}
	return PSKIdentity{Hash(m[3][0] - '0'), NQN(m[4]), NQN(m[5]), m[6], m[2] == "G"}, nil
}

// String returns the identity as a handshake carries it.
func (id PSKIdentity) String() string {
	kind := 'R'
	if id.Generated {
		kind = 'G'
	}
	s := fmt.Sprintf("NVMe%d%c%02d %s %s %s", min(len(id.Digest), 1), kind, id.Hash, id.Host, id.Subsystem, id.Digest)
	return strings.TrimSuffix(s, " ")
}
