//go:build !(ibverbs && linux && cgo)

package ibverbs

import (
	"errors"
	"fmt"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// Open fails: this build has no libibverbs.
func Open(string) (verbs.Device, error) {
	return nil, fmt.Errorf("real RDMA devices need Linux, cgo and the build tag ibverbs: %w", errors.ErrUnsupported)
}
