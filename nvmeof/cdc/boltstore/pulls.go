package boltstore

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
)

var _ cdc.PullStore = (*Store)(nil)

// LoadPulls returns the addresses that the operator wants pulled.
func (s *Store) LoadPulls(context.Context) ([]netip.AddrPort, error) {
	data, err := s.value(pullsValue)
	if err != nil {
		return nil, err
	}
	addrs, err := stored.DecodePulls(data)
	if err != nil {
		return nil, wrap(fmt.Errorf("%w: the pulls have what this one does not know (%.200q)", ErrNewer, err.Error()))
	}
	return addrs, nil
}

// PutPulls replaces those addresses.
func (s *Store) PutPulls(ctx context.Context, addrs []netip.AddrPort) error {
	data, err := stored.EncodePulls(addrs)
	if err != nil {
		return wrap(err)
	}
	return s.putValue(ctx, pullsValue, data)
}
