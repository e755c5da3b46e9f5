// Package bridge lets package offloadtest make offload.Open use a transport of
// its own, with no seam in the public API and no state outside the call.
//
// An offload.Config embeds a [Slot] under an unexported name. The one method that
// it gains is unexported too, so only this package can reach the slot.
package bridge

import "github.com/nvmfkit/nvmfkit/offload/internal/verbs"

// A Slot holds the device to use in place of a real one, or none.
type Slot struct{ dev verbs.Device }

func (s *Slot) slot() *Slot { return s }

// A Config is an *offload.Config, or its slot.
type Config interface{ slot() *Slot }

// Put makes offload.Open take dev over when it is given cfg.
func Put(cfg Config, dev verbs.Device) { cfg.slot().dev = dev }

// Get returns the device that was put in cfg, or nil.
func Get(cfg Config) verbs.Device { return cfg.slot().dev }
