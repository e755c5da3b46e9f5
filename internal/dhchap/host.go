package dhchap

import (
	"crypto/hmac"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Host is the host's side of a transaction.
type Host struct{ transaction }

// NewHost returns a host, and the Negotiate message of the transaction id. The
// credentials must have the host's secret.
func NewHost(p Params, id uint16) (*Host, []byte) {
	return &Host{transaction{Params: p, id: id, next: kindChallenge}}, marshalNegotiate(id, p.hashes(), p.groups())
}

// Step takes a message of the controller and returns the answer, if there is one.
// With an error, which is a [*Failure], the answer is Failure2.
func (h *Host) Step(msg []byte) ([]byte, error) {
	if h.next == kindChallenge {
		return h.step(msg, kindFailure2, kindFailure1, h.reply)
	}
	return h.step(msg, kindFailure2, kindFailure1, h.finish)
}

func (h *Host) reply(msg []byte) ([]byte, *Failure) {
	h.proof = fabrics.Proof{Hash: fabrics.Hash(msg[8]), Group: fabrics.DHGroup(msg[9]), Mutual: !h.Credentials.Controller.IsZero()}
	if !slices.Contains(h.hashes(), h.proof.Hash) {
		return nil, failf(HashUnusable, "the controller chose %v", h.proof.Hash)
	}
	if !slices.Contains(h.groups(), h.proof.Group) {
		return nil, failf(GroupUnusable, "the controller chose %v", h.proof.Group)
	}
	b, failure := parseBody(msg, h.proof.Hash, 1)
	g := groupOf(h.proof.Group)
	switch {
	case failure != nil:
		return nil, failure
	case b.sequence == 0:
		return nil, failf(BadPayload, "S1 is 0")
	case !g.accepts(b.public):
		return nil, failf(BadPayload, "the controller's value is not one of group %v", h.proof.Group)
	}
	var reply body
	h.challenge, h.next = make([]byte, len(b.values[0])), kindSuccess1
	if h.proof.Mutual {
		reply.flag, reply.sequence, h.challenge = 1, h.Sequence, h.draw(len(h.challenge))
	}
	if g != nil {
		private := h.draw(g.exponentSize)
		reply.public = g.exp(generator, private)
		h.agree(g, b.public, private)
		clear(private)
	}
	reply.values = [][]byte{h.hostResponse(h.Credentials.Host, b.values[0], b.sequence), h.challenge}
	return reply.marshal(kindReply, h.id), nil
}

func (h *Host) finish(msg []byte) ([]byte, *Failure) {
	if !h.proof.Mutual { // SPDK then sends the header alone
		h.done = true
		return nil, nil
	}
	b, failure := parseBody(msg, h.proof.Hash, 1)
	switch {
	case failure != nil:
		return nil, failure
	case b.flag != 1:
		return nil, failf(Failed, "the controller did not answer the challenge")
	}
	proves := func(s fabrics.Secret) bool {
		return !s.IsZero() && hmac.Equal(b.values[0], h.controllerResponse(s, h.challenge, h.Sequence))
	}
	if current, former := proves(h.Credentials.Controller), proves(h.Credentials.FormerController); !current && !former {
		return nil, failf(Failed, "the controller's response does not match its secret")
	}
	h.done = true
	return newMessage(kindSuccess2, h.id, longHeader), nil
}
