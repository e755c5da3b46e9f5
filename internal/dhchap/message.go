package dhchap

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

var le = binary.LittleEndian

// A kind is a message's type (AUTH_TYPE) and identifier (AUTH_ID).
type kind uint16

const (
	kindNegotiate kind = 0x0000
	kindChallenge kind = 0x0101
	kindReply     kind = 0x0102
	kindSuccess1  kind = 0x0103
	kindSuccess2  kind = 0x0104
	kindFailure2  kind = 0x00f0
	kindFailure1  kind = 0x00f1
)

const (
	shortHeader    = 8  // of Negotiate and the failures
	longHeader     = 16 // of the others
	descriptorSize = 64
	protocolID     = 1
	maxIDs         = 30 // of each list in a descriptor
)

func newMessage(k kind, transaction uint16, size int) []byte {
	b := make([]byte, size)
	binary.BigEndian.PutUint16(b, uint16(k))
	le.PutUint16(b[4:], transaction)
	return b
}

// is reports whether msg has a header, and is of kind k.
func is(msg []byte, k kind) bool {
	return len(msg) >= shortHeader && kind(binary.BigEndian.Uint16(msg)) == k
}

// IsNegotiate reports whether msg starts a transaction.
func IsNegotiate(msg []byte) bool { return is(msg, kindNegotiate) }

// IsSuccess2 reports whether msg is the host's last word in a transaction.
func IsSuccess2(msg []byte) bool { return is(msg, kindSuccess2) }

// An Explanation says why a transaction failed (RCODEEX).
type Explanation uint8

// The explanations.
const (
	Failed Explanation = iota + 1
	ProtocolUnusable
	ConcatenationMismatch
	HashUnusable
	GroupUnusable
	BadPayload
	BadMessage
)

var explanations = map[Explanation]string{
	Failed:                "a secret is wrong or missing",
	ProtocolUnusable:      "no protocol in common",
	ConcatenationMismatch: "secure concatenation is not agreed",
	HashUnusable:          "no hash in common",
	GroupUnusable:         "no Diffie-Hellman group in common",
	BadPayload:            "a message is malformed",
	BadMessage:            "a message is out of order",
}

// A Failure ends a transaction. It wraps [fabrics.ErrAuthentication].
type Failure struct {
	Explanation Explanation
	Remote      bool // the peer reported it
	detail      string
}

func failf(e Explanation, format string, args ...any) *Failure {
	return &Failure{Explanation: e, detail: fmt.Sprintf(format, args...)}
}

func (f *Failure) Error() string {
	if f.Remote {
		return fmt.Sprintf("%v: the peer reports %q (%02Xh)", f.Unwrap(), explanations[f.Explanation], uint8(f.Explanation))
	}
	return fmt.Sprintf("%v: %s: %s", f.Unwrap(), explanations[f.Explanation], f.detail)
}

func (*Failure) Unwrap() error { return fabrics.ErrAuthentication }

func marshalNegotiate(transaction uint16, hashes []fabrics.Hash, groups []fabrics.DHGroup) []byte {
	b := newMessage(kindNegotiate, transaction, shortHeader+descriptorSize)
	b[7] = 1
	d := b[shortHeader:]
	d[0], d[2], d[3] = protocolID, putIDs(d[4:], hashes), putIDs(d[4+maxIDs:], groups)
	return b
}

// putIDs lists each identifier once, and returns their number.
func putIDs[ID ~uint8](b []byte, ids []ID) (n byte) {
	for _, id := range ids {
		if !slices.Contains(b[:n], byte(id)) {
			b[n] = byte(id)
			n++
		}
	}
	return n
}

// parseNegotiate returns the identifiers that the host offers.
func parseNegotiate(msg []byte) (hashes, groups []byte, _ *Failure) {
	size := shortHeader + descriptorSize*int(msg[7])
	if len(msg) < size {
		return nil, nil, failf(BadPayload, "Negotiate has %d bytes of %d", len(msg), size)
	}
	if msg[6] != 0 {
		return nil, nil, failf(ConcatenationMismatch, "the host asks for it")
	}
	for d := range slices.Chunk(msg[shortHeader:size], descriptorSize) {
		if d[0] != protocolID {
			continue
		}
		if d[2] > maxIDs || d[3] > maxIDs {
			return nil, nil, failf(BadPayload, "Negotiate lists %d hashes and %d groups", d[2], d[3])
		}
		return d[4:][:d[2]], d[4+maxIDs:][:d[3]], nil
	}
	return nil, nil, failf(ProtocolUnusable, "the host does not offer DH-HMAC-CHAP")
}

// A body is what follows the common header in Challenge, Reply and Success1,
// which share a layout.
type body struct {
	flag     byte     // the hash of Challenge, CVALID of Reply, RVALID of Success1
	group    byte     // Challenge only
	sequence uint32   // S1 or S2
	values   [][]byte // of the hash's length: C1; R1 and C2; R2
	public   []byte   // the Diffie-Hellman value
}

func (b body) marshal(k kind, transaction uint16) []byte {
	msg := newMessage(k, transaction, longHeader)
	msg[6], msg[8], msg[9] = byte(len(b.values[0])), b.flag, b.group
	le.PutUint16(msg[10:], uint16(len(b.public)))
	le.PutUint32(msg[12:], b.sequence)
	return slices.Concat(msg, slices.Concat(b.values...), b.public)
}

// parseBody reads a message with n values of hash h. Padding may follow, since a
// host reads into a buffer of its own size.
func parseBody(msg []byte, h fabrics.Hash, n int) (body, *Failure) {
	size := h.New().Size()
	if int(msg[6]) != size {
		return body{}, failf(BadPayload, "a hash length of %d does not fit %v", msg[6], h)
	}
	values := longHeader + n*size
	end := values + int(le.Uint16(msg[10:]))
	if len(msg) < end {
		return body{}, failf(BadPayload, "it has %d bytes of %d", len(msg), end)
	}
	return body{msg[8], msg[9], le.Uint32(msg[12:]), slices.Collect(slices.Chunk(msg[longHeader:values], size)), msg[values:end]}, nil
}
