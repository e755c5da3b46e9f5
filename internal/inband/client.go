package inband

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/nvmfkit/nvmfkit/internal/dhchap"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// receiveSize is the buffer that a host offers for a message, as Linux does.
const receiveSize = 4096

// A Client is the host's side of authentication on one queue. It is not safe for
// concurrent use.
type Client struct {
	Association fabrics.Association
	// Credentials may be nil, for a host without secrets.
	Credentials fabrics.CredentialsFunc
	// Do runs a command that sends or fills data. A failed status is an error.
	Do func(ctx context.Context, sqe nvme.SQE, data []byte) error

	sequence sequence
}

// Connected takes the result of Connect. It authenticates if the controller asks,
// or if the host has the controller's secret and so wants its proof (§8.3.4.2).
func (c *Client) Connected(ctx context.Context, result uint64) (fabrics.Proof, error) {
	if result&nvme.ConnectConcatenate != 0 {
		return fabrics.Proof{}, fmt.Errorf("the controller demands secure concatenation: %w", errors.ErrUnsupported)
	}
	return c.authenticate(ctx, result&nvme.ConnectAuthenticate != 0)
}

// Authenticate runs a transaction with the secrets of this moment, asked or not.
// After an error that wraps [fabrics.ErrAuthentication], the caller disconnects.
func (c *Client) Authenticate(ctx context.Context) (fabrics.Proof, error) {
	return c.authenticate(ctx, true)
}

func (c *Client) authenticate(ctx context.Context, needed bool) (_ fabrics.Proof, err error) {
	var credentials fabrics.Credentials
	if c.Credentials != nil {
		credentials, err = lookUp(ctx, c.Credentials, c.Association)
	}
	switch {
	case err != nil, !needed && credentials.Controller.IsZero():
		return fabrics.Proof{}, err
	case credentials.Host.IsZero():
		return fabrics.Proof{}, fmt.Errorf("the controller requires authentication, and there is %w for host %q", fabrics.ErrNoSecret, c.Association.Host)
	}
	p := params(c.Association, credentials, &c.sequence)
	host, msg := dhchap.NewHost(p, uint16(p.Sequence))
	var failure error
	for {
		if msg != nil {
			err = c.Do(ctx, nvme.Auth(nvme.FabricsAuthSend, len(msg)), msg)
		}
		if err := cmp.Or(failure, err); err != nil {
			return fabrics.Proof{}, err
		}
		if proof, ok := host.Proof(); ok {
			return proof, nil
		}
		answer := make([]byte, receiveSize)
		if err := c.Do(ctx, nvme.Auth(nvme.FabricsAuthReceive, len(answer)), answer); err != nil {
			if !dhchap.IsNegotiate(msg) && ctx.Err() == nil {
				// Linux's target may disconnect before its Failure1 has gone out. A
				// broken network looks the same, so this is no ErrAuthentication.
				err = fmt.Errorf("no verdict on the host's proof, as may happen if a secret is wrong: %w", err)
			}
			return fabrics.Proof{}, err
		}
		msg, failure = host.Step(answer)
	}
}

// A sequence gives sequence numbers, which start at random and skip 0 (§8.3.4.5).
type sequence uint32

func (s *sequence) next() uint32 {
	if *s == 0 {
		*s = sequence(rand.Uint32())
	}
	*s = max(*s+1, 1)
	return uint32(*s)
}

func params(a fabrics.Association, c fabrics.Credentials, s *sequence) dhchap.Params {
	return dhchap.Params{Host: a.Host, Subsystem: a.Subsystem, Credentials: c, Sequence: s.next()}
}
