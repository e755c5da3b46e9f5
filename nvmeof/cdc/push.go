package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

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
	seen := Endpoint{NQN: p.Host.NQN}
	if p.Discovery {
		seen.Role = fabrics.DDC
	}
	if c.countsAsOwner(ctx, p) { // or else anyone could keep a lost DDC's entries from being marked NCC
		c.registry.seen.see(seen, p.Remote.Addr())
		c.registry.join(p.Host.NQN, p)
	}
	c.registry.audit.add(AuditConnect, p, "controller %d, persistent: %t", p.ControllerID, p.Persistent)
	return nil
}

// ended records why a peer's connection has ended.
func (c *CDC) ended(p nvmetcp.Peer, why error) {
	switch {
	case errors.Is(why, io.EOF), errors.Is(why, io.ErrClosedPipe), errors.Is(why, syscall.ECONNRESET):
		why = errors.New("the peer closed the connection")
	case errors.Is(why, net.ErrClosed):
		why = errors.New("the CDC closed the connection")
	case errors.Is(why, os.ErrDeadlineExceeded):
		why = errors.New("the peer fell silent")
	}
	c.registry.audit.add(AuditDisconnect, p, "controller %d: %v", p.ControllerID, why)
}

// register performs a DIM command (§5.3.3). The server reports a refusal.
func (c *CDC) register(ctx context.Context, p nvmetcp.Peer, reg nvmetcp.Registration) error {
	if err := c.push(ctx, p, reg); err != nil {
		return fmt.Errorf("%s: %w", describe(reg), err)
	}
	c.registry.audit.add(AuditRegistration, p, "%s", describe(reg))
	return nil
}

// describe names a registration's task and first entry.
func describe(reg nvmetcp.Registration) string {
	var text string
	if len(reg.Entries) > 0 {
		text = fmt.Sprintf("%v %q at %v", reg.Task, reg.Entries[0].NQN, reg.Entries[0].Addr)
	} else {
		text = fmt.Sprintf("%v host %q at %v", reg.Task, reg.Hosts[0].Host.NQN, reg.Hosts[0].Addr)
	}
	if more := len(reg.Entries) + len(reg.Hosts) - 1; more > 0 {
		text += fmt.Sprintf(" and %d more", more)
	}
	return text
}

func (c *CDC) push(ctx context.Context, p nvmetcp.Peer, reg nvmetcp.Registration) error {
	owner := p.Host.NQN
	if reg.Entity != owner && c.cfg.AllowSpeakFor != nil && c.cfg.AllowSpeakFor(ctx, p, reg.Entity) {
		owner = reg.Entity
	}
	if owner == fabrics.DiscoveryNQN {
		return fmt.Errorf("%w: the well-known NQN cannot own a registration", nvmetcp.ErrDenied)
	}
	if err := c.checkPush(ctx, p, owner); err != nil {
		return err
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
	if len(reg.Entries) > 0 { // a host's entry needs no name, because its key identifies the host
		if from.name = reg.Name; reg.Entity != owner {
			from.entity = reg.Entity
		}
	}
	c.registry.seen.see(Endpoint{NQN: owner, Name: cmp.Or(symbolicName(owner, reg.Hosts), reg.Name), Version: reg.Version}, from.addr)
	c.registry.join(owner, p, from)
	var ended []origin
	return c.registry.change(ctx, owner, edit{
		apply: func(all []Contributor, connected func(origin) bool) (_ []Contributor, err error) {
			all, ended, err = pushed(all, from, reg, connected)
			return all, err
		},
		removes: reg.Task != nvmetcp.Register,
		done: func(bool) {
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
