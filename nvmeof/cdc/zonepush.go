package cdc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// This file has the zone groups that DDCs make (§8.3.2.3.8.2).

// These limit the groups of all DDCs together. The operator's groups do not count.
const (
	maxPushedGroups  = 16_384
	maxPushedMembers = 2 * zoning.MaxMembers // a zone counts as one too
)

func checkZoneRoom(db zoning.DB) error {
	var groups, members int
	for _, g := range db.Groups {
		if g.ID.Originator != "" {
			groups++
			for _, z := range g.Zones {
				members += 1 + len(z.Hosts) + len(z.Subsystems)
			}
		}
	}
	if groups > maxPushedGroups || members > maxPushedMembers {
		return fmt.Errorf("%w: DDCs can have %d zone groups, with %d zones and members", nvmetcp.ErrNoResources, maxPushedGroups, maxPushedMembers)
	}
	return nil
}

func (c *CDC) zoningHooks() *nvmetcp.ZoningHooks {
	if !c.cfg.Zoning {
		return nil
	}
	return &nvmetcp.ZoningHooks{
		Allow: c.allowGroup, Get: c.getGroup, Put: c.putGroup,
		Remove: func(ctx context.Context, p nvmetcp.Peer, id zoning.GroupID) error {
			return c.changeZones(ctx, p, "removal by a DDC", func(db *zoning.DB) error { return db.Remove(id) })
		},
		Refused: func(p nvmetcp.Peer, id zoning.GroupID, err error) { c.refuseZones(p, "group "+id.String(), err) },
	}
}

// allowGroup lets a peer access the groups of those whose records it may change.
func (c *CDC) allowGroup(ctx context.Context, p nvmetcp.Peer, id zoning.GroupID) error {
	switch by := id.Originator; {
	case by == c.nqn || by == fabrics.DiscoveryNQN:
	case by == p.Host.NQN || c.cfg.AllowSpeakFor != nil && c.cfg.AllowSpeakFor(ctx, p, by):
		return c.checkPush(ctx, p, by)
	}
	return fmt.Errorf("%w: zone group %v is another's", nvmetcp.ErrDenied, id)
}

func (c *CDC) getGroup(_ context.Context, _ nvmetcp.Peer, id zoning.GroupID) (zoning.Group, error) {
	if g := c.registry.zoneIndex().db.Group(id); g != nil {
		return *g, nil
	}
	return zoning.Group{}, fmt.Errorf("%w: %v", zoning.ErrNotFound, id)
}

func (c *CDC) putGroup(ctx context.Context, p nvmetcp.Peer, g zoning.Group) error {
	if allow := c.cfg.AllowZoneGroup; allow != nil {
		if err := allow(ctx, p, g); err != nil {
			c.refuseZones(p, "group "+g.ID.String(), err)
			return err
		}
	}
	c.registry.join(g.ID.Originator, p) // so that the group lasts as long as this connection
	return c.changeZones(ctx, p, "addition by a DDC", func(db *zoning.DB) error {
		db.Put(g)
		return nil
	})
}

// disconnectOriginators closes the connections of the DDCs whose groups someone else has
// changed. No event exists for that, and a DDC adds its groups again when it reconnects.
func (c *CDC) disconnectOriginators(changed []zoning.GroupID) {
	var peers []nvmetcp.Peer
	c.registry.mu.Lock()
	for _, id := range changed {
		if m := c.registry.members[id.Originator]; m != nil {
			peers = slices.AppendSeq(peers, maps.Keys(m.conns))
		}
	}
	c.registry.mu.Unlock()
	for _, p := range peers {
		c.Disconnect(p)
	}
}

// forgetGroups removes the groups of a DDC.
func (c *CDC) forgetGroups(ctx context.Context, nqn fabrics.NQN) error {
	if !c.cfg.Zoning {
		return nil
	}
	return c.changeZones(ctx, about(nqn), "forgotten", func(db *zoning.DB) error {
		db.Groups = slices.DeleteFunc(db.Groups, func(g zoning.Group) bool { return nqn != "" && g.ID.Originator == nqn })
		return nil
	})
}

// expireGroups removes the groups of the DDCs that have no record, and have been
// disconnected for the retention. It returns when to call it again.
func (c *CDC) expireGroups(ctx context.Context) time.Time {
	due, next := c.registry.dueOriginators()
	if len(due) == 0 {
		return next
	}
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	err := c.changeZones(ctx, nvmetcp.Peer{}, "expired", func(db *zoning.DB) error {
		due, _ := c.registry.dueOriginators() // one may have come back meanwhile
		db.Groups = slices.DeleteFunc(db.Groups, func(g zoning.Group) bool { return due[g.ID.Originator] })
		return nil
	})
	if err != nil && time.Until(next) > retryStore {
		return time.Now().Add(retryStore)
	}
	return next
}

func (r *registry) dueOriginators() (due map[fabrics.NQN]bool, next time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	due, next = make(map[fabrics.NQN]bool), now.Add(r.retained())
	for nqn, left := range r.originators {
		if end := left.Add(r.retained()); end.After(now) && end.Before(next) {
			next = end
		} else if m := r.members[nqn]; !end.After(now) && (m == nil || m.record.size() == 0 && !m.isConnected()) {
			due[nqn] = true
		}
	}
	return due, next
}
