package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A State is all that a CDC stores. Package backup writes and reads one.
type State struct {
	Records []Record         // in the order of their NQNs
	Zones   *zoning.DB       // nil if zoning is off
	Pulls   []netip.AddrPort // those of [CDC.AddPull]
}

// State returns a copy of what the CDC holds at one moment. It waits for no peer, and waits
// only for a change to the zones or pulls that is being stored.
func (c *CDC) State(ctx context.Context) (State, error) {
	if err := c.rezoning.Lock(ctx); err != nil {
		return State{}, err
	}
	if err := c.configuring.Lock(ctx); err != nil {
		c.rezoning.Unlock()
		return State{}, err
	}
	s, zones := State{Records: c.registry.records(), Pulls: slices.Clone(c.storedPulls)}, c.registry.zoneIndex()
	c.configuring.Unlock()
	c.rezoning.Unlock()
	if s.Records = cloneAll(s.Records); zones != nil {
		s.Zones = new(zones.db.Clone())
	}
	return s, nil
}

// LoadState returns what a store holds. No CDC may be using it.
func LoadState(ctx context.Context, store Store) (s State, err error) {
	if store, ok := store.(ZoneStore); ok {
		s.Zones, err = store.LoadZones(ctx)
	}
	if err == nil {
		s.Records, err = store.Load(ctx)
	}
	if store, ok := store.(PullStore); ok && err == nil {
		s.Pulls, err = store.LoadPulls(ctx)
	}
	if err != nil {
		return State{}, fmt.Errorf("cdc: %w", err)
	}
	s.Records = slices.SortedFunc(slices.Values(s.Records), compareRecords)
	return s, nil
}

// Restore replaces all that a store holds with s. No CDC may be using it. The store stays
// as it was if s is not valid ([fabrics.ErrInvalid]), has zones or pulls that the store
// cannot keep ([errors.ErrUnsupported]), or has nil Zones although the store is zoned
// ([ErrZoned]). After any other failure, call Restore again.
//
// What the DDCs have changed since s was taken is corrected when they register again. What
// the operator has changed is undone. To keep the zones, take them from [LoadState].
func Restore(ctx context.Context, store Store, s State) error {
	if err := s.validate(); err != nil {
		return fmt.Errorf("cdc: %w state: %w", fabrics.ErrInvalid, err)
	}
	zones, keepsZones := store.(ZoneStore)
	pulls, keepsPulls := store.(PullStore)
	if s.Zones != nil && !keepsZones || len(s.Pulls) > 0 && !keepsPulls {
		return fmt.Errorf("cdc: the state has zones or pulls, and the store cannot keep them: %w", errors.ErrUnsupported)
	}
	old, err := LoadState(ctx, store)
	if err != nil {
		return err
	} else if old.Zones != nil && s.Zones == nil { // With zoning on, every host would lose every disk.
		return fmt.Errorf("cdc: the state has no zones, but %w", ErrZoned)
	}
	// Zones come first, so that a failure leaves no record without its zones.
	stale := make(map[fabrics.NQN]bool)
	for _, r := range old.Records {
		stale[r.NQN] = true
	}
	if s.Zones != nil {
		err = zones.PutZones(ctx, s.Zones)
	}
	for i := 0; err == nil && i < len(s.Records); i++ {
		delete(stale, s.Records[i].NQN)
		err = store.Put(ctx, s.Records[i])
	}
	for nqn := range stale {
		if err == nil {
			err = store.Delete(ctx, nqn)
		}
	}
	if err == nil && keepsPulls {
		err = pulls.PutPulls(ctx, s.Pulls)
	}
	if err != nil {
		return fmt.Errorf("cdc: restore: %w", err)
	}
	return nil
}

func (s State) validate() (err error) {
	if s.Zones != nil {
		err = s.Zones.Validate()
	}
	seen := make(map[fabrics.NQN]bool)
	for _, r := range s.Records {
		if seen[r.NQN] {
			return fmt.Errorf("%q has two records", r.NQN)
		}
		seen[r.NQN], err = true, cmp.Or(err, r.validate())
	}
	for _, addr := range s.Pulls {
		err = cmp.Or(err, checkPull(addr))
	}
	return err
}
