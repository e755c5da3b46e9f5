package unicast

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

// ErrInvalidKey is wrapped by the error for a key or a key file that cannot be
// used. Its text never quotes the input, any part of which may be the secret.
var ErrInvalidKey = errors.New("invalid TSIG key")

// fudge is how far two clocks may differ, in seconds (RFC 8945 §10).
const fudge = 300

// A Key signs updates and checks their replies (TSIG, RFC 8945). It comes from
// [ReadKey], [ParseKey] or [NewKey]. Printing or logging it does not show its
// secret. It is safe for concurrent use.
type Key struct {
	name      dnssd.Name
	algorithm string
	mac       signer
}

// NewKey returns a key. The algorithm is "hmac-sha256", "hmac-sha384" or
// "hmac-sha512". Case and a last dot do not matter, in it or in the name.
func NewKey(name, algorithm string, secret []byte) (*Key, error) {
	n, err := dnssd.ParseName(name)
	if err != nil || n.IsZero() {
		return nil, fmt.Errorf("%w: its name must be a domain name, as the server has it", ErrInvalidKey)
	}
	var h func() hash.Hash
	switch algorithm = strings.ToLower(strings.TrimSuffix(algorithm, ".")); algorithm {
	case "hmac-sha256":
		h = sha256.New
	case "hmac-sha384":
		h = sha512.New384
	case "hmac-sha512":
		h = sha512.New
	case "hmac-md5", "hmac-md5.sig-alg.reg.int", "hmac-sha1", "hmac-sha224":
		return nil, fmt.Errorf("%w: %s is too weak; make a key with hmac-sha256, hmac-sha384 or hmac-sha512", ErrInvalidKey, algorithm)
	default:
		return nil, fmt.Errorf("%w: its algorithm must be hmac-sha256, hmac-sha384 or hmac-sha512", ErrInvalidKey)
	}
	if len(secret) == 0 {
		return nil, fmt.Errorf("%w: its secret is empty", ErrInvalidKey)
	}
	secret = slices.Clone(secret)
	return &Key{n.Canonical(), algorithm, func(msg []byte) []byte {
		mac := hmac.New(h, secret)
		mac.Write(msg)
		return mac.Sum(nil)
	}}, nil
}

// String returns the key's name and algorithm.
func (k *Key) String() string {
	if k == nil {
		return "no key"
	}
	return fmt.Sprintf("key %v (%s)", k.name, k.algorithm)
}

// sign packs m with a signature made now. It works on a copy, since signing
// changes a message, and adds the signature last, after any OPT record. A nil key
// adds none.
func (k *Key) sign(m *dns.Msg) (packed []byte, mac string, err error) {
	if k == nil {
		packed, err = m.Pack()
		return packed, "", err
	}
	m = m.Copy().SetTsig(dnswire.ToName(k.name), k.algorithm+".", fudge, time.Now().Unix())
	return dns.TsigGenerateWithProvider(m, k.mac, "", false)
}

// verify checks that a reply, as it came and as it was read, is signed with k and
// answers the request that had the given MAC (RFC 8945 §5.4).
func (k *Key) verify(packed []byte, reply *dns.Msg, mac string) error {
	sig := reply.IsTsig()
	if sig == nil {
		return fmt.Errorf("%w: it has no signature; check that the server has %v and that nothing on the way rewrites DNS", ErrBadSignature, k)
	}
	switch err := dns.TsigVerifyWithProvider(packed, k.mac, mac, false); {
	case errors.Is(err, dns.ErrTime):
		return skewCause(sig)
	case err != nil:
		return fmt.Errorf("%w: its signature is wrong; check that the server has %v and that nothing on the way rewrites DNS", ErrBadSignature, k)
	}
	return nil
}

// skewCause explains a signature whose time was not accepted. A BADTIME reply
// gives the server's time as its other data (RFC 8945 §5.2.3).
func skewCause(sig *dns.TSIG) error {
	server := int64(sig.TimeSigned)
	if t, err := strconv.ParseInt(sig.OtherData, 16, 64); err == nil && sig.OtherLen == 6 {
		server = t
	}
	return fmt.Errorf("%w: the server's says %s and this machine's %s; set them to within %d seconds", ErrClockSkew,
		time.Unix(server, 0).UTC().Format(time.RFC3339), time.Now().UTC().Format(time.RFC3339), fudge)
}

// A signer is a [dns.TsigProvider]. Being a closure, it keeps the secret from
// anything that prints by reflection.
type signer func(msg []byte) []byte

func (s signer) Generate(msg []byte, _ *dns.TSIG) ([]byte, error) { return s(msg), nil }

func (s signer) Verify(msg []byte, sig *dns.TSIG) error {
	if mac, err := hex.DecodeString(sig.MAC); err != nil || !hmac.Equal(mac, s(msg)) {
		return dns.ErrSig
	}
	return nil
}
