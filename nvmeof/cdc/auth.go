package cdc

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// authenticated records the result of a peer's authentication.
func (c *CDC) authenticated(p nvmetcp.Peer, err error) {
	if err != nil {
		c.registry.audit.add(AuditRefusal, p, "proof: %v", err)
		return
	}
	c.registry.audit.add(AuditAuthentication, p, "%s", describeProof(p.Proof))
}

func describeProof(p fabrics.Proof) string {
	if p.Hash == fabrics.NoHash {
		return "TLS"
	}
	return fmt.Sprintf("DH-HMAC-CHAP with %v and %v, both ways: %t, in TLS: %t", p.Hash, p.Group, p.Mutual, p.TLS)
}

// needsAuth reports whether only an authenticated peer may change the record of an NQN.
// That is so if the NQN has a secret or a key, or could not connect without one.
func (c *CDC) needsAuth(ctx context.Context, nqn fabrics.NQN, remote netip.AddrPort) (bool, error) {
	if c.cfg.TLSKeys != nil && !c.cfg.TLSOptional {
		return true, nil
	}
	for _, a := range []fabrics.Association{
		{Host: nqn, Subsystem: fabrics.DiscoveryNQN, Remote: remote},
		{Host: nqn, Subsystem: c.nqn, Remote: remote},
		{Host: c.nqn, Subsystem: nqn, Remote: remote}, // a pull
	} {
		if c.cfg.Credentials != nil {
			secrets, err := c.cfg.Credentials(ctx, a)
			if pushes := a.Host == nqn; err != nil || !secrets.Controller.IsZero() || pushes && (!secrets.Optional || !secrets.Host.IsZero()) {
				return true, err
			}
		}
		if c.cfg.TLSKeys != nil {
			if keys, err := c.cfg.TLSKeys(ctx, a); err != nil || len(keys) > 0 {
				return true, err
			}
		}
	}
	return false, nil
}

// checkPush refuses an unauthenticated peer that would change a record which needs authentication.
func (c *CDC) checkPush(ctx context.Context, p nvmetcp.Peer, owner fabrics.NQN) error {
	if p.Proof.Authenticated() {
		return nil
	}
	must, err := c.needsAuth(ctx, owner, p.Remote)
	if must && err == nil {
		return fmt.Errorf("%w: only a peer that has authenticated can change the record of %q", nvmetcp.ErrDenied, owner)
	}
	return err
}

// onlyProven returns a hook that refuses a peer without proof, and asks allow about the rest.
func onlyProven[Change any](allow func(context.Context, nvmetcp.Peer, Change) error) func(context.Context, nvmetcp.Peer, Change) error {
	return func(ctx context.Context, p nvmetcp.Peer, change Change) error {
		switch {
		case !p.Proof.Authenticated():
			return fmt.Errorf("%w without authentication", nvmetcp.ErrDenied)
		case allow == nil:
			return nil
		}
		return allow(ctx, p, change)
	}
}

// countsAsOwner reports whether a connection counts as one of its NQN. It may have been
// admitted without authentication although the NQN has a secret or key for another
// association.
func (c *CDC) countsAsOwner(ctx context.Context, p nvmetcp.Peer) bool {
	return !p.Unproven && c.checkPush(ctx, p, p.Host.NQN) == nil
}

// pullCredentials returns the hook for the connections of a pull, in which the CDC is the
// host. A DDC must authenticate with the secret that it would push with, because other DDCs
// may know the controller's secret in the CDC's own credentials. Under the well-known NQN,
// a controller's authentication proves nothing (§8.3.4.2.1).
func (c *CDC) pullCredentials() fabrics.CredentialsFunc {
	if c.cfg.Credentials == nil {
		return nil
	}
	return func(ctx context.Context, a fabrics.Association) (fabrics.Credentials, error) {
		own, err := c.cfg.Credentials(ctx, a)
		if err != nil || own.Host.IsZero() || a.Subsystem == fabrics.DiscoveryNQN {
			own.Controller, own.FormerController = fabrics.Secret{}, fabrics.Secret{}
			return own, err
		}
		ddc, err := c.cfg.Credentials(ctx, fabrics.Association{Host: a.Subsystem, Subsystem: a.Host, Remote: a.Remote})
		if !ddc.Host.IsZero() {
			own.Controller, own.FormerController = ddc.Host, ddc.FormerHost
		}
		return own, err
	}
}

// open connects by r to the discovery subsystem with an NQN. The NQN that the DDC then
// gives is not authenticated. If its record needs authentication, the CDC connects again to
// that NQN, to which both DH-HMAC-CHAP and a TLS key are bound (§8.3.4.2.1).
func (c *CDC) open(ctx context.Context, p *pull, r PullRequest, requests []PullRequest, nqn fabrics.NQN) (source, error) {
	src, err := c.connectTo(ctx, p, r, requests, nqn)
	if err != nil {
		return source{}, err
	}
	owner := src.owner
	lookUp, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	must, err := c.needsAuth(lookUp, owner, r.Addr)
	if !must {
		return src, nil
	}
	if err != nil || nqn != owner {
		if src.client.Close(); err == nil {
			src, err = c.connectTo(ctx, p, r, requests, owner)
		}
		if err != nil {
			return source{}, fmt.Errorf("%q has not proved its name: %w", owner, err)
		}
	}
	if src.proof = src.client.Controller().Proof; src.owner != owner || !src.proof.Mutual && !src.proof.TLS {
		src.client.Close()
		return source{}, fmt.Errorf("%w: %q has not proved its name; that takes its secret and the CDC's own, or a TLS key", fabrics.ErrAuthentication, owner)
	}
	c.authenticated(nvmetcp.Peer{Remote: r.Addr, Host: fabrics.HostFor(owner), Proof: src.proof}, nil)
	return src, nil
}
