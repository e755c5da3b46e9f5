//go:build !ibverbs

package offload_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload"
)

func TestOpenNamesTheBuildTag(t *testing.T) {
	for _, p := range []offload.Provider{offload.Native, offload.Software} {
		_, err := offload.Open("mlx5_0", offload.Config{Provider: p})
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, "build tag ibverbs")
	}
}
