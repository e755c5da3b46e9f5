package fabrics

import (
	"crypto/hmac"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"unique"
)

// ErrChecksum is wrapped by the error for a secret or key whose checksum does not
// match. It wraps [ErrInvalid].
var ErrChecksum = fmt.Errorf("%w checksum", ErrInvalid)

// A Secret is a secret of DH-HMAC-CHAP (§8.3.4.5). The zero value is no secret.
// Secrets may be compared with ==, which takes constant time.
//
// Packages fmt, slog and json show it redacted, even in an unexported field. Only
// [Secret.Reveal] gives the text to store.
type Secret struct{ key key }

var secretFormat = keyFormat{"secret", "DHHC-1", SHA512, []int{32, 48, 64}}

// NewSecret returns a random secret that is transformed with h and has the length
// of h. With [NoHash] it has 32 bytes. It panics if h is not one of the constants.
func NewSecret(h Hash) Secret { return Secret{secretFormat.generate(h)} }

// ParseSecret reads the form "DHHC-1:xx:BASE64:", as nvme gen-dhchap-key prints it.
// It ignores white space around it. The error never holds any of s.
func ParseSecret(s string) (Secret, error) {
	k, err := secretFormat.parse(s)
	return Secret{k}, err
}

// IsZero reports whether s is no secret.
func (s Secret) IsZero() bool { return s == Secret{} }

// Reveal returns the text that [ParseSecret] reads, or "" for the zero value.
func (s Secret) Reveal() string { return secretFormat.reveal(s.key) }

// Key returns the key with which owner computes its responses: the secret,
// transformed with the hash that it names.
func (s Secret) Key(owner NQN) []byte {
	if s.key.hash == NoHash {
		return s.key.bytes()
	}
	return s.key.hash.mac(s.key.bytes(), string(owner)+"NVMe-over-Fabrics")
}

// String returns the redacted form.
func (s Secret) String() string { return secretFormat.redact(s.key) }

// MarshalText returns the redacted form, which UnmarshalText refuses.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText is like [ParseSecret], but empty text gives the zero value.
func (s *Secret) UnmarshalText(text []byte) error { return unmarshalKey(s, text, ParseSecret) }

// A key is the content of a [Secret] or a [TLSKey]. Its bytes are behind a pointer to a
// string, which package fmt never follows, whatever the verb.
type key struct {
	hash Hash
	data unique.Handle[string]
}

func newKey(h Hash, b []byte) key { return key{h, unique.Make(string(b))} }

func (k key) bytes() []byte {
	if k == (key{}) {
		return nil
	}
	return []byte(k.data.Value())
}

func (h Hash) mac(key []byte, text string) []byte {
	m := hmac.New(h.New, key)
	m.Write([]byte(text))
	return m.Sum(nil)
}

// A keyFormat is a text form "PREFIX:xx:BASE64:", where xx names a hash and BASE64
// holds the key and its CRC-32.
type keyFormat struct {
	name, prefix string
	maxHash      Hash
	sizes        []int
}

func (f keyFormat) generate(h Hash) key {
	if h > f.maxHash {
		panic(fmt.Sprintf("fabrics: a %s cannot have the hash %v", f.name, h))
	}
	b := make([]byte, max(h, SHA256).New().Size())
	rand.Read(b)
	return newKey(h, b)
}

func (f keyFormat) parse(s string) (key, error) {
	fields := strings.SplitN(strings.TrimSuffix(strings.TrimSpace(s), ":"), ":", 4)
	if len(fields) != 3 || fields[0] != f.prefix {
		return key{}, fmt.Errorf("%w %s: must look like %s:01:BASE64: and stand alone", ErrInvalid, f.name, f.prefix)
	}
	id := fields[1]
	if len(id) != 2 || id[0] != '0' || Hash(id[1]-'0') > f.maxHash {
		return key{}, fmt.Errorf("%w %s: its hash must be 00 to %02d", ErrInvalid, f.name, f.maxHash)
	}
	b, err := base64.StdEncoding.DecodeString(fields[2])
	if err != nil {
		return key{}, fmt.Errorf("%w %s: its third part is not base64", ErrInvalid, f.name)
	}
	n := len(b) - crc32.Size
	if !slices.Contains(f.sizes, n) {
		return key{}, fmt.Errorf("%w %s: it has %d bytes, and must have one of %v", ErrInvalid, f.name, max(n, 0), f.sizes)
	}
	if binary.LittleEndian.Uint32(b[n:]) != crc32.ChecksumIEEE(b[:n]) {
		return key{}, fmt.Errorf("%w: the %s is mistyped or damaged; copy it again", ErrChecksum, f.name)
	}
	return newKey(Hash(id[1]-'0'), b[:n]), nil
}

func unmarshalKey[K any](k *K, text []byte, parse func(string) (K, error)) (err error) {
	var parsed K
	if len(text) > 0 {
		parsed, err = parse(string(text))
	}
	if err == nil {
		*k = parsed
	}
	return err
}

func (f keyFormat) reveal(k key) string {
	b := k.bytes()
	return f.text(k, base64.StdEncoding.EncodeToString(binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b))))
}

func (f keyFormat) redact(k key) string { return f.text(k, "(redacted)") }

func (f keyFormat) text(k key, body string) string {
	if k == (key{}) {
		return ""
	}
	return fmt.Sprintf("%s:%02d:%s:", f.prefix, k.hash, body)
}
