//go:build !unix && !windows

package offload

import (
	"errors"
	"os"
)

func mapAnonymous(int) ([]byte, error)             { return nil, errors.ErrUnsupported }
func mapFile(*os.File, int64, int) ([]byte, error) { return nil, errors.ErrUnsupported }
func unmap([]byte) error                           { return errors.ErrUnsupported }
