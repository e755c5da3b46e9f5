//go:build !linux

package system

import (
	"errors"
	"fmt"
	"syscall"
)

func bindTo(_ syscall.RawConn, link string) error {
	return fmt.Errorf("keeping to the link %q needs Linux: %w", link, errors.ErrUnsupported)
}
