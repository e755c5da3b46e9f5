//go:build !linux

package nvmet

import (
	"errors"
	"fmt"
)

func newSystem(string) (system, error) {
	return nil, fmt.Errorf("nvmet: the kernel target needs Linux: %w", errors.ErrUnsupported)
}
