// Package dhchap is DH-HMAC-CHAP (NVM Express Base Specification 2.1, §8.3.4.5) as
// two state machines, [Host] and [Controller]. Each runs one transaction. They have
// no clock, goroutine or I/O; package inband puts them on a queue.
//
//	host                        controller
//	Negotiate             ->
//	                      <-    Challenge: C1, g^x
//	Reply: R1, C2, g^y    ->
//	                      <-    Success1: R2
//	Success2              ->
//
// C2, R2 and Success2 belong to authentication both ways. Either side may send a
// failure in place of its next message. Secure concatenation is refused.
package dhchap

import (
	"crypto/hmac"
	"crypto/rand"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Params are the inputs of a transaction.
type Params struct {
	// Host and Subsystem are the names in the Connect command.
	Host, Subsystem fabrics.NQN
	// Credentials must have passed Validate.
	Credentials fabrics.Credentials
	// Sequence is this side's sequence number, which is not 0.
	Sequence uint32

	random func([]byte) // replaces crypto/rand in tests
}

func (p *Params) hashes() []fabrics.Hash {
	if len(p.Credentials.Hashes) > 0 {
		return p.Credentials.Hashes
	}
	return []fabrics.Hash{fabrics.SHA512, fabrics.SHA384, fabrics.SHA256}
}

// groups starts by default with the stronger of the two mandatory ones, since every
// queue pays for the exchange.
func (p *Params) groups() []fabrics.DHGroup {
	if len(p.Credentials.Groups) > 0 {
		return p.Credentials.Groups
	}
	return []fabrics.DHGroup{fabrics.FFDHE3072, fabrics.FFDHE4096, fabrics.FFDHE6144, fabrics.FFDHE8192, fabrics.FFDHE2048, fabrics.NullGroup}
}

func (p *Params) draw(n int) []byte {
	b := make([]byte, n)
	if p.random != nil {
		p.random(b)
	} else {
		rand.Read(b)
	}
	return b
}

// A transaction is the state that both roles have.
type transaction struct {
	Params
	id         uint16
	next       kind // the message that is due from the peer
	proof      fabrics.Proof
	sessionKey []byte // H(g^xy), or nil with the NULL group
	challenge  []byte // this side's
	done       bool
	failure    *Failure
}

// Proof returns the result, and whether the transaction has succeeded.
func (t *transaction) Proof() (fabrics.Proof, bool) {
	if !t.done || t.failure != nil {
		return fabrics.Proof{}, false
	}
	return t.proof, true
}

// step checks the header of msg and gives it to handle. The two kinds are the
// failure messages of this side and of the peer. A failure is final.
func (t *transaction) step(msg []byte, own, peer kind, handle func([]byte) ([]byte, *Failure)) ([]byte, error) {
	var answer []byte
	switch {
	case t.failure != nil:
	case is(msg, peer):
		t.failure = &Failure{Explanation: Explanation(msg[7]), Remote: true}
	case len(msg) < shortHeader:
		t.failure = failf(BadPayload, "it has %d bytes", len(msg))
	case t.done || !is(msg, t.next):
		t.failure = failf(BadMessage, "type %02Xh with identifier %02Xh is not due", msg[0], msg[1])
	case t.next != kindNegotiate && (len(msg) < longHeader || le.Uint16(msg[4:]) != t.id):
		t.failure = failf(BadPayload, "it is cut short, or of another transaction")
	default:
		answer, t.failure = handle(msg)
	}
	if t.failure == nil {
		return answer, nil
	}
	if !t.failure.Remote {
		answer = newMessage(own, t.id, shortHeader)
		answer[6], answer[7] = 1, byte(t.failure.Explanation)
	}
	return answer, t.failure
}

// agree computes the session key from the peer's value, which has been checked.
func (t *transaction) agree(g *group, public, private []byte) {
	h := t.proof.Hash.New()
	h.Write(g.exp(public, private))
	t.sessionKey = h.Sum(nil)
}

// hostResponse returns R1.
func (t *transaction) hostResponse(s fabrics.Secret, challenge []byte, sequence uint32) []byte {
	return t.response(s, challenge, sequence, "HostHost", t.Host, t.Subsystem)
}

// controllerResponse returns R2.
func (t *transaction) controllerResponse(s fabrics.Secret, challenge []byte, sequence uint32) []byte {
	return t.response(s, challenge, sequence, "Controller", t.Subsystem, t.Host)
}

func (t *transaction) response(s fabrics.Secret, challenge []byte, sequence uint32, role string, prover, verifier fabrics.NQN) []byte {
	if t.sessionKey != nil {
		challenge = t.mac(t.sessionKey, challenge)
	}
	const noConcatenation = "\x00"
	text := noConcatenation + role + string(prover) + "\x00" + string(verifier)
	return t.mac(s.Key(prover), slices.Concat(challenge, le.AppendUint16(le.AppendUint32(nil, sequence), t.id), []byte(text)))
}

func (t *transaction) mac(key, data []byte) []byte {
	m := hmac.New(t.proof.Hash.New, key)
	m.Write(data)
	return m.Sum(nil)
}
