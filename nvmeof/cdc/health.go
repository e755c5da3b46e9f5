package cdc

import (
	"errors"
	"fmt"
	"net"
)

// Health returns nil if the CDC is ready: all its listeners work, and
// [nvmeof.Advertisement.Health] finds no fault. Otherwise it says why not. After Close
// the error wraps [net.ErrClosed].
//
// A listener that fails is not opened again. Its address leaves the advertisement if
// Controller.Addrs has it, and with the last listener the CDC is withdrawn.
func (c *CDC) Health() error {
	err := net.ErrClosed
	if c.ctx.Err() == nil {
		err = errors.Join(c.serving.Health(), c.ad.Health())
	}
	if err != nil {
		return fmt.Errorf("cdc: %w", err)
	}
	return nil
}
