package dhchap

import (
	"crypto/hmac"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Controller is the controller's side of a transaction.
type Controller struct {
	transaction
	private []byte
}

// NewController returns a controller that waits for Negotiate.
func NewController(p Params) *Controller {
	return &Controller{transaction: transaction{Params: p, next: kindNegotiate}}
}

// Step takes a message of the host and returns the answer, if there is one. With
// an error, which is a [*Failure], the answer is Failure1.
func (c *Controller) Step(msg []byte) ([]byte, error) {
	return c.step(msg, kindFailure1, kindFailure2, func(msg []byte) ([]byte, *Failure) {
		switch c.next {
		case kindNegotiate:
			return c.negotiate(msg)
		case kindReply:
			return c.reply(msg)
		}
		c.done = true
		return nil, nil
	})
}

func (c *Controller) negotiate(msg []byte) ([]byte, *Failure) {
	c.id = le.Uint16(msg[4:])
	hashes, groups, failure := parseNegotiate(msg)
	if failure != nil {
		return nil, failure
	}
	if c.Credentials.Host.IsZero() {
		return nil, failf(Failed, "there is none for the host")
	}
	var ok bool
	if c.proof.Hash, ok = choose(c.hashes(), hashes); !ok {
		return nil, failf(HashUnusable, "the host offers none of %v", c.hashes())
	}
	if c.proof.Group, ok = choose(c.groups(), groups); !ok {
		return nil, failf(GroupUnusable, "the host offers none of %v", c.groups())
	}
	c.challenge, c.next = c.draw(c.proof.Hash.New().Size()), kindReply
	b := body{flag: byte(c.proof.Hash), group: byte(c.proof.Group), sequence: c.Sequence, values: [][]byte{c.challenge}}
	if g := groupOf(c.proof.Group); g != nil {
		c.private = c.draw(g.exponentSize)
		b.public = g.exp(generator, c.private)
	}
	return b.marshal(kindChallenge, c.id), nil
}

// choose returns the first acceptable identifier that is offered.
func choose[ID ~uint8](acceptable []ID, offered []byte) (ID, bool) {
	for _, id := range acceptable {
		if slices.Contains(offered, byte(id)) {
			return id, true
		}
	}
	return 0, false
}

func (c *Controller) reply(msg []byte) ([]byte, *Failure) {
	b, failure := parseBody(msg, c.proof.Hash, 2)
	if failure != nil {
		return nil, failure
	}
	// Linux sends an S2 even one way, so only CVALID tells.
	response, challenge, mutual, g := b.values[0], b.values[1], b.flag == 1, groupOf(c.proof.Group)
	switch {
	case b.flag > 1 || mutual && b.sequence == 0:
		return nil, failf(BadPayload, "CVALID is %d and S2 is %d", b.flag, b.sequence)
	case !g.accepts(b.public):
		return nil, failf(BadPayload, "the host's value is not one of group %v", c.proof.Group)
	case mutual && hmac.Equal(challenge, c.challenge):
		return nil, failf(Failed, "the host returned the controller's challenge")
	}
	if g != nil {
		c.agree(g, b.public, c.private)
		clear(c.private)
	}
	proves := func(s fabrics.Secret) bool {
		return !s.IsZero() && hmac.Equal(response, c.hostResponse(s, c.challenge, c.Sequence))
	}
	if current, former := proves(c.Credentials.Host), proves(c.Credentials.FormerHost); !current && !former {
		return nil, failf(Failed, "the host's response does not match its secret")
	}
	success := body{values: [][]byte{make([]byte, len(response))}}
	if mutual {
		if c.Credentials.Controller.IsZero() {
			return nil, failf(Failed, "the host asks for proof, and there is no controller's secret")
		}
		success.flag, success.values[0] = 1, c.controllerResponse(c.Credentials.Controller, challenge, b.sequence)
	}
	c.proof.Mutual, c.done, c.next = mutual, !mutual, kindSuccess2
	return success.marshal(kindSuccess1, c.id), nil
}
