//go:build !linux

package vfio

import (
	"errors"
	"fmt"
)

func openFunction(string) (function, error) {
	return nil, fmt.Errorf("VFIO needs Linux: %w", errors.ErrUnsupported)
}
