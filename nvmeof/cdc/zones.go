package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A ZoneStore is a [Store] that also keeps the zones. A CDC with zoning on takes no other.
type ZoneStore interface {
	Store

	// LoadZones returns what was last put, which is nil for a store that is not zoned. It
	// is called once, before Load.
	LoadZones(ctx context.Context) (*zoning.DB, error)

	// PutZones replaces the zones, whole or not at all. Once it has returned nil, they must
	// survive a crash. It may keep db but must not modify it, and is not called concurrently.
	PutZones(ctx context.Context, db *zoning.DB) error
}

// ErrZoned is wrapped by the error of a [Start] or [Restore] that would remove a store's zones.
var ErrZoned = errors.New("the store is zoned, and without zoning every host would see every subsystem")

// Zones returns a copy of the whole zoning state: the aliases, the operator's groups and
// those of the DDCs. It fails with [zoning.ErrDisabled] if zoning is off.
func (c *CDC) Zones() (zoning.DB, error) {
	if x := c.registry.zoneIndex(); x != nil {
		return x.db.Clone(), nil
	}
	return zoning.DB{}, fmt.Errorf("cdc: %w", zoning.ErrDisabled)
}

// ChangeZones calls edit with a copy of the zoning state, and then checks, stores and
// activates the result, atomically. It notifies the hosts whose view has changed. The text
// why goes into the audit event, which is recorded whether the change is accepted or
// refused. Changes are made one at a time, so edit must not call ChangeZones, [CDC.State]
// or [CDC.Forget].
//
// If edit changes or removes a group that a DDC made, that DDC's connections are closed, so
// that it notices; [zoning.DB.Configure] leaves those groups alone. An invalid result is a
// [fabrics.ErrInvalid].
func (c *CDC) ChangeZones(ctx context.Context, why string, edit func(*zoning.DB) error) error {
	err := c.changeZones(ctx, nvmetcp.Peer{}, why, func(db *zoning.DB) error {
		edited := db.Clone()
		err := edit(&edited)
		*db = detach(edited, *db)
		return err
	})
	if err != nil {
		return fmt.Errorf("cdc: %w", err)
	}
	return nil
}

// detach returns a copy of db that shares no memory with the caller. It reuses each zone
// that old has at the same index, which makes it quick to see that the zone has not
// changed.
func detach(db, old zoning.DB) zoning.DB {
	before := make(map[zoning.GroupID][]zoning.Zone, len(old.Groups))
	for _, g := range old.Groups {
		before[g.ID] = g.Zones
	}
	groups := slices.Clone(db.Groups)
	for i, g := range groups {
		zones, was := slices.Clone(g.Zones), before[g.ID]
		for j, z := range zones {
			if j < len(was) && z.Equal(was[j]) {
				zones[j] = was[j]
			} else {
				zones[j].Hosts, zones[j].Subsystems, zones[j].Aliases = slices.Clone(z.Hosts), slices.Clone(z.Subsystems), slices.Clone(z.Aliases)
			}
		}
		groups[i].Zones = zones
	}
	return zoning.DB{Groups: groups, Aliases: zoning.DB{Aliases: db.Aliases}.Clone().Aliases}
}

// changeZones makes every change to the zones. Edit may modify the list of groups, but
// nothing that the groups refer to.
func (c *CDC) changeZones(ctx context.Context, who nvmetcp.Peer, why string, edit func(*zoning.DB) error) (err error) {
	defer func() {
		if err != nil {
			c.refuseZones(who, why, err)
		}
	}()
	if err := c.rezoning.Lock(ctx); err != nil {
		return err
	}
	defer c.rezoning.Unlock()
	old := c.registry.zoneIndex()
	switch {
	case c.ctx.Err() != nil:
		return net.ErrClosed
	case old == nil:
		return zoning.ErrDisabled
	}
	db := zoning.DB{Groups: slices.Clone(old.db.Groups), Aliases: old.db.Aliases}
	if err := cmp.Or(edit(&db), ctx.Err()); err != nil {
		return err
	}
	if err := cmp.Or(db.Validate(), checkZoneRoom(db)); err != nil {
		return err
	}
	changed := renumber(old.db, db)
	if len(changed) == 0 && slices.EqualFunc(old.db.Aliases, db.Aliases, equalAliases) && !c.zonesUnknown.Load() {
		return nil
	}
	if err := c.storeZones(ctx, &db); err != nil {
		// The write may have gone through, and a restart must not activate what was refused.
		undo, cancel := context.WithTimeout(c.ctx, hookTimeout)
		defer cancel()
		c.zonesUnknown.Store(c.storeZones(undo, &old.db) != nil)
		c.registry.report(err)
		return err
	}
	c.zonesUnknown.Store(false)
	c.registry.activate(newZoneIndex(db, c.cfg.AllowForeignZone))
	if who.ControllerID == 0 { // no peer made the change
		c.disconnectOriginators(changed)
	}
	c.registry.audit.add(AuditZoneChange, who, "%s: %s", why, describeChange(old.db, db))
	c.cfg.Logger.Info("zones changed", "by", who.Host.NQN, "why", why, "groups", len(changed))
	return nil
}

func (c *CDC) refuseZones(who nvmetcp.Peer, why string, err error) {
	c.registry.audit.add(AuditRefusal, who, "zone change: %s: %v", why, err)
}

func equalAliases(a, b zoning.Alias) bool {
	return a.Name == b.Name && slices.Equal(a.Hosts, b.Hosts) && slices.Equal(a.Subsystems, b.Subsystems)
}

// renumber gives the groups of next their generations, and returns those that differ from old.
func renumber(old, next zoning.DB) (changed []zoning.GroupID) {
	before := make(map[zoning.GroupID]zoning.Group, len(old.Groups))
	for _, g := range old.Groups {
		before[g.ID] = g
	}
	for i, g := range next.Groups {
		was := before[g.ID]
		if delete(before, g.ID); !g.Equal(was) {
			was.Generation, changed = was.Generation%math.MaxUint32+1, append(changed, g.ID) // 1 follows the last
		}
		next.Groups[i].Generation = was.Generation
	}
	for _, g := range old.Groups {
		if _, gone := before[g.ID]; gone {
			changed = append(changed, g.ID)
		}
	}
	return changed
}

func (c *CDC) storeZones(ctx context.Context, db *zoning.DB) error {
	if store, ok := c.cfg.Store.(ZoneStore); ok {
		if err := c.registry.write(func() error { return store.PutZones(ctx, db) }); err != nil {
			return fmt.Errorf("cannot store the zones: %w", err)
		}
	}
	return nil
}

// loadZones activates the stored zones, and then those of the configuration.
func (c *CDC) loadZones(ctx context.Context) (err error) {
	var db *zoning.DB
	if store, ok := c.cfg.Store.(ZoneStore); ok {
		if db, err = store.LoadZones(ctx); err != nil {
			return err
		}
	}
	switch {
	case db == nil && !c.cfg.Zoning:
		return nil
	case c.cfg.DiscardZones:
		c.registry.audit.add(AuditZoneChange, nvmetcp.Peer{}, "the zones are discarded, and zoning is off")
		return c.storeZones(ctx, nil)
	case !c.cfg.Zoning:
		return ErrZoned
	case db == nil: // Having no zones hides everything, which the store must remember too.
		// The configured zones go into the first write. Otherwise a successor might find no
		// zones and hide everything.
		if db = new(zoning.DB); c.cfg.Zones != nil {
			db.Configure(c.cfg.Zones.Clone())
			renumber(zoning.DB{}, *db)
		}
		if err = c.storeZones(ctx, db); err == nil && c.cfg.Zones != nil {
			c.registry.audit.add(AuditZoneChange, nvmetcp.Peer{}, "configured at the start: zoning is on, with %d groups", len(db.Groups))
		}
	default:
		if err := db.Validate(); err != nil {
			return fmt.Errorf("stored zones: %s", err.Error()) // no setting is at fault
		}
	}
	c.registry.activate(newZoneIndex(*db, c.cfg.AllowForeignZone))
	if err != nil || c.cfg.Zones == nil {
		return err
	}
	return c.changeZones(ctx, nvmetcp.Peer{}, "configured at the start", func(db *zoning.DB) error {
		db.Configure(c.cfg.Zones.Clone())
		return nil
	})
}

// checkZoning refuses the zoning settings that contradict each other.
func (cfg *Config) checkZoning() error {
	switch _, keepsZones := cfg.Store.(ZoneStore); {
	case cfg.Zoning && cfg.DiscardZones:
		return fmt.Errorf("%w DiscardZones: zoning must be off", fabrics.ErrInvalid)
	case cfg.Zoning && cfg.Store != nil && !keepsZones:
		return fmt.Errorf("%w Store: with zoning on it must be a ZoneStore", fabrics.ErrInvalid)
	case cfg.Zones != nil:
		if err := cfg.Zones.Validate(); err != nil {
			return fmt.Errorf("in Zones: %w", err)
		}
	}
	return nil
}

// zoneIndex returns the active zones, or nil if zoning is off.
func (r *registry) zoneIndex() *zoneIndex {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.zones
}

// activate makes x the active zones. Only the holder of CDC.rezoning, or Start, calls it.
func (r *registry) activate(x *zoneIndex) {
	concerned := cmp.Or(r.zoneIndex(), new(zoneIndex)).concerned(x)
	r.mu.Lock()
	defer r.mu.Unlock()
	was := r.originators
	r.zones, r.originators = x, make(map[fabrics.NQN]time.Time, len(was))
	for _, g := range x.db.Groups {
		if nqn := g.ID.Originator; nqn != "" {
			r.originators[nqn] = cmp.Or(was[nqn], time.Now())
		}
	}
	r.entries.log.Refilter(r.entryFilter(), func(p nvmetcp.Peer) bool { return concerned[p.Host.NQN] })
	ddcs := make(map[uint16]bool) // by controller ID
	for _, m := range r.members {
		if len(m.record.Entries) > 0 {
			for p := range m.conns {
				ddcs[p.ControllerID] = true
			}
		}
	}
	r.hosts.log.Refilter(r.hostFilter(), func(p nvmetcp.Peer) bool { return ddcs[p.ControllerID] })
}

// rezoneHosts tells m's peers if their view of the hosts has changed with its subsystems.
// The caller holds r.mu.
func (r *registry) rezoneHosts(m *member) {
	if r.zones != nil {
		r.hosts.log.Refilter(r.hostFilter(), func(p nvmetcp.Peer) bool { return slices.Contains(r.peers[p], m) })
	}
}

// recordsOf returns the records for which a connection counts. They are shared.
func (r *registry) recordsOf(p nvmetcp.Peer) (records []Record) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.peers[p] {
		records = append(records, m.record)
	}
	return records
}
