package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
)

// authenticate runs in-band authentication after Connect, given Connect's result
// (§8.3.4.2). Authentication is not an optional step, so the client never retries a failure
// with less security.
func (a *association) authenticate(ctx context.Context, cfg *ClientConfig, addr netip.AddrPort, result uint64) (err error) {
	a.auth = inband.Client{Association: fabrics.Association{Host: cfg.Host.NQN, Subsystem: cfg.NQN, Remote: addr}, Do: a.doAuth}
	if cfg.Credentials != nil {
		a.auth.Credentials = func(ctx context.Context, of fabrics.Association) (c fabrics.Credentials, err error) {
			ctx, cancel := context.WithTimeout(ctx, cfg.Timeout)
			defer cancel()
			err = hook.Guard(cfg.Logger, func() (err error) { c, err = cfg.Credentials(ctx, of); return err })
			return c, err
		}
	}
	a.proof, err = a.auth.Connected(ctx, result)
	if errors.Is(err, fabrics.ErrNoSecret) && cfg.Credentials == nil {
		return fmt.Errorf("%w; in-band authentication without Credentials is an %w", err, errors.ErrUnsupported)
	}
	_, a.proof.TLS = a.conn.(*tlspsk.Conn)
	return err
}

func (a *association) doAuth(ctx context.Context, sqe nvme.SQE, data []byte) error {
	cmd := &command{name: "Authentication Send", sqe: sqe, out: data}
	if sqe.IsFabrics(nvme.FabricsAuthReceive) {
		cmd = &command{name: "Authentication Receive", sqe: sqe, in: data}
	}
	_, err := a.do(ctx, cmd)
	if errors.Is(err, nvme.StatusInvalidOpcode) || errors.Is(err, nvme.StatusInvalidField) {
		return fmt.Errorf("%w: the controller offers none: %w", fabrics.ErrAuthentication, err)
	}
	return err
}

// weaker reports whether p lacks some of the authentication that old has.
func weaker(p, old fabrics.Proof) bool {
	return old.TLS && !p.TLS || old.Mutual && !p.Mutual || old.Hash != fabrics.NoHash && p.Hash == fabrics.NoHash
}

// Authenticate runs DH-HMAC-CHAP again, with the secrets that [ClientConfig.Credentials]
// gives now. An error that wraps [fabrics.ErrAuthentication] ends the client.
func (c *Client) Authenticate(ctx context.Context) error {
	return c.call(ctx, 0, func(ctx context.Context, a *association, _ Steps) (Steps, error) {
		_, err := a.auth.Authenticate(ctx)
		if errors.Is(err, fabrics.ErrAuthentication) {
			a.fail(err)
		}
		return 0, err
	})
}
