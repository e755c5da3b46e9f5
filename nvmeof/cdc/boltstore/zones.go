package boltstore

import (
	"context"
	"fmt"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

var _ cdc.ZoneStore = (*Store)(nil)

// LoadZones returns the zones, or nil if the file is not zoned.
func (s *Store) LoadZones(context.Context) (*zoning.DB, error) {
	s.zonesAsked.Store(true)
	data, err := s.value(zonesValue)
	if data == nil {
		return nil, err
	}
	db, err := stored.DecodeZones(data)
	if err != nil {
		return nil, wrap(fmt.Errorf("%w: the zones have what this one does not know (%.200q)", ErrNewer, err.Error()))
	}
	return &db, nil
}

// PutZones replaces the zones, which must be valid. Nil makes the file one that is not zoned.
func (s *Store) PutZones(ctx context.Context, db *zoning.DB) (err error) {
	s.zonesAsked.Store(true)
	var data []byte
	if db != nil {
		if data, err = stored.EncodeZones(*db); err != nil {
			return wrap(err)
		}
	}
	return s.putValue(ctx, zonesValue, data)
}

// checkZonesAsked keeps the records of a zoned file from a CDC that cannot see its zones,
// as when the store is wrapped in a type with the methods of [cdc.Store] alone.
func (s *Store) checkZonesAsked() error {
	if s.zonesAsked.Load() {
		return nil
	}
	data, err := s.value(zonesValue)
	if data != nil {
		return wrap(fmt.Errorf("%w; call LoadZones first", cdc.ErrZoned))
	}
	return err
}
