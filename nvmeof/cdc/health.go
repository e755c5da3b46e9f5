package cdc

import (
	"errors"
	"fmt"
	"net"
)

// Health returns nil if the CDC is ready: all its listeners work, the last write to its
// store succeeded, the store has the active zones, and [nvmeof.Advertisement.Health] finds
// no fault. Otherwise it says why not. After Close the error wraps [net.ErrClosed].
//
// A listener that fails is not opened again. Its address leaves the advertisement if
// Controller.Addrs has it, and if the last listener fails, the CDC withdraws the
// advertisement.
func (c *CDC) Health() error {
	err := net.ErrClosed
	if c.ctx.Err() == nil {
		err = errors.Join(c.serving.Health(), c.ad.Health(), c.registry.storeHealth())
		if c.zonesUnknown.Load() {
			err = errors.Join(err, errors.New("the store may hold zones that were refused, which a restart would activate; ChangeZones stores them anew"))
		}
	}
	if err != nil {
		return fmt.Errorf("cdc: %w", err)
	}
	return nil
}

func (r *registry) storeHealth() error {
	if err := r.storeFailure.Load(); err != nil {
		return fmt.Errorf("the last write to the store failed: %w", *err)
	}
	return nil
}
