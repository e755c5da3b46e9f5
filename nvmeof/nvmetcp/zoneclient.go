package nvmetcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// AddZoneGroup adds an active group to a CDC, in place of any with its ID
// (§8.3.2.3.8.2). The CDC takes all of it or none. An empty originator stands for the
// NQN with which we connected, here and in the other zoning methods.
//
// When it returns nil, a CDC of package cdc has stored the group and enforces it. That
// CDC closes the connection if it or its operator later changes or removes the group.
// So the group holds until [Client.Done], after which it should be added again.
//
// The zoning methods fail with [zoning.ErrDisabled] if the CDC has zoning off, and with
// [errors.ErrUnsupported] if it lacks the commands; such a CDC shows what is registered
// to all hosts. Other refusals are [zoning.ErrLocked], [ErrDenied], [ErrNoResources] and
// [fabrics.ErrInvalid]. After any other error the change may yet take effect.
func (c *Client) AddZoneGroup(ctx context.Context, g zoning.Group) error {
	g.ID.Originator = cmp.Or(g.ID.Originator, c.cfg.Host.NQN)
	if err := g.Validate(); err != nil {
		return fmt.Errorf("nvmetcp: %w", err)
	}
	return c.withZoneGroup(ctx, zoneAdd, g.ID, func(a *association, key uint32) error {
		size := min(a.maxTransfer, maxTransfer) - sendHeaderLen
		for offset, last := 0, false; !last; offset += size {
			data, total := groupFragment([]byte{zoneSend, 0, 0, 0}, g, offset, size)
			sqe := zoneSQE(nvme.OpZoningSend, key, offset, len(data)-sendHeaderLen)
			if last = offset+size >= total; last {
				sqe.SetCDW(12, sqe.CDW(12)|lastFragment)
			}
			if _, err := a.do(ctx, &command{name: "Fabric Zoning Send", sqe: sqe, out: data}); err != nil {
				return err
			}
		}
		return nil
	})
}

// RemoveZoneGroup removes an active group from a CDC. It fails as [Client.AddZoneGroup]
// does, or with [zoning.ErrNotFound].
func (c *Client) RemoveZoneGroup(ctx context.Context, id zoning.GroupID) error {
	return c.withZoneGroup(ctx, zoneRemove, id, func(*association, uint32) error { return nil })
}

// ZoneGroup reads an active group from a CDC. It fails as [Client.RemoveZoneGroup] does,
// and with [zoning.ErrLocked] too if the group changes during the read.
func (c *Client) ZoneGroup(ctx context.Context, id zoning.GroupID) (g zoning.Group, err error) {
	id.Originator = cmp.Or(id.Originator, c.cfg.Host.NQN)
	err = c.withZoneGroup(ctx, zoneGet, id, func(a *association, key uint32) error {
		data, generation, err := a.receiveGroup(ctx, key)
		if err != nil {
			return err
		}
		got, err := parseGroup(data)
		if err != nil {
			return fmt.Errorf("%w: %s", ErrProtocol, err.Error()) // the caller's values are not at fault
		} else if got.ID != id {
			return fmt.Errorf("%w: asked for zone group %v and got %v", ErrProtocol, id, got.ID)
		}
		g, g.Generation = got, generation
		return nil
	})
	return g, err
}

func (a *association) receiveGroup(ctx context.Context, key uint32) (group []byte, generation uint32, err error) {
	// The whole buffer is sent however small the group, so the first one is short.
	for size := 4096; ; size = min(4*size, a.maxTransfer, maxTransfer) {
		b := make([]byte, size)
		result, err := a.do(ctx, &command{name: "Fabric Zoning Receive", sqe: zoneSQE(nvme.OpZoningReceive, key, len(group), size), in: b})
		if len(group) > 0 && (errors.Is(err, nvme.StatusInvalidField) || err == nil && le.Uint32(b[4:]) != generation) {
			return nil, 0, fmt.Errorf("nvmetcp: %w", zoning.ErrLocked) // an invalid offset means that it has shrunk
		} else if err != nil {
			return nil, 0, err
		}
		n, last := int64(le.Uint32(b[8:])), result&lastFragment != 0
		if b[0] != zoneReceive || n > int64(min(size-receiveHeaderLen, maxGroupLen-len(group))) || !last && (n == 0 || n%4 != 0) {
			return nil, 0, fmt.Errorf("%w: a fragment of a zone group is malformed", ErrProtocol)
		}
		if group, generation = append(group, b[receiveHeaderLen:][:n]...), le.Uint32(b[4:]); last {
			return group, generation, nil
		}
	}
}

// withZoneGroup performs Fabric Zoning Lookup, and then the rest of the operation.
func (c *Client) withZoneGroup(ctx context.Context, op byte, id zoning.GroupID, rest func(a *association, key uint32) error) error {
	id.Originator = cmp.Or(id.Originator, c.cfg.Host.NQN)
	if err := id.Validate(); err != nil {
		return fmt.Errorf("nvmetcp: %w", err)
	}
	if err := c.zoning.Lock(ctx); err != nil {
		return err
	}
	defer c.zoning.Unlock()
	a := c.pin() // a restarted CDC may have lost the group
	defer c.endWith(a)
	data := make([]byte, lookupLen+2) // whole dwords
	data[0] = op
	putGroupID(data[4:], id)
	key, err := a.do(ctx, &command{name: "Fabric Zoning Lookup", sqe: nvme.NewSQE(nvme.OpZoningLookup), out: data})
	if err == nil {
		err = rest(a, uint32(key))
	}
	if errors.Is(err, nvme.StatusInvalidField) {
		return fmt.Errorf("%w zone group %v: %w", fabrics.ErrInvalid, id, err)
	}
	return err
}

func zoneSQE(op nvme.Opcode, key uint32, offset, length int) nvme.SQE {
	sqe := nvme.NewSQE(op)
	sqe.SetCDW(10, key)
	sqe.SetCDW(11, uint32(offset))
	sqe.SetCDW(12, uint32(length/4))
	return sqe
}
