// Package bridge lets package offloadtest make an offload.Device on a transport
// of its own, without a seam in the public API.
package bridge

import "github.com/nvmfkit/nvmfkit/offload/internal/verbs"

// Open takes an offload.Config and returns an *offload.Device that owns dev.
// Package offload sets it, once, during initialization.
var Open func(name string, dev verbs.Device, config any) (any, error)
