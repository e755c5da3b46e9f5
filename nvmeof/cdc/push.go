package cdc

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func (c *CDC) connect(ctx context.Context, p nvmetcp.Peer) error {
	if c.cfg.Admit != nil {
		if err := c.cfg.Admit(ctx, p); err != nil {
			return err
		}
	}
	c.registry.join(p.Host.NQN, p)
	return nil
}

// register performs a DIM command (§5.3.3).
func (c *CDC) register(ctx context.Context, p nvmetcp.Peer, reg nvmetcp.Registration) error {
	owner := p.Host.NQN
	if reg.Entity != owner && c.cfg.SpeakFor != nil && c.cfg.SpeakFor(ctx, p, reg.Entity) {
		owner = reg.Entity
	}
	if owner == fabrics.DiscoveryNQN {
		return fmt.Errorf("%w: the well-known NQN cannot own a registration", nvmetcp.ErrDenied)
	}
	for i, h := range reg.Hosts {
		if h.Host.NQN != owner && h.Host.NQN != p.Host.NQN && !p.Discovery {
			return fmt.Errorf("%w: host %q cannot register host %q", nvmetcp.ErrDenied, owner, h.Host.NQN)
		}
		reg.Hosts[i].Addr = h.Addr.WithZone("").Unmap()
	}
	for i, e := range reg.Entries {
		reg.Entries[i] = endpoint.Plain(e)
	}
	if err := cmp.Or(c.allowRegister(ctx, p, reg), ctx.Err()); err != nil {
		return err
	}

	from := origin{addr: p.Remote.Addr()}
	if len(reg.Entries) > 0 { // the key of a host's entry tells it apart by itself
		if from.name = reg.Name; reg.Entity != owner {
			from.entity = reg.Entity
		}
	}
	c.registry.join(owner, p, from)
	var ended []origin
	return c.registry.change(ctx, owner, edit{
		apply: func(all []Contributor, connected func(origin) bool) (_ []Contributor, err error) {
			all, ended, err = pushed(all, from, reg, connected)
			return all, err
		},
		removes: reg.Task != nvmetcp.Register,
		done: func() {
			for _, o := range ended {
				c.stopPulls(func(p *pull) bool { return p.owner == owner && p.origin == o })
			}
		},
	})
}

func (c *CDC) allowRegister(ctx context.Context, p nvmetcp.Peer, reg nvmetcp.Registration) error {
	if c.cfg.AllowRegister == nil {
		return nil
	}
	return c.cfg.AllowRegister(ctx, p, reg)
}
