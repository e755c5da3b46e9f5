//go:build !linux

package offload

import "errors"

func capabilityFlags() (map[string]uint64, error) { return nil, errors.ErrUnsupported }
