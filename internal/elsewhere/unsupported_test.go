//go:build !linux

package elsewhere

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/vfio"
)

func errOf[T any](_ T, err error) error { return err }

func TestWhatNeedsLinuxIsUnsupported(t *testing.T) {
	view, err := host.Start(t.Context(), host.Config{})
	require.NoError(t, err, "a view works anywhere")
	defer view.Close()
	for call, err := range map[string]error{
		"host.Connect":           errOf(host.Connect(t.Context(), view, host.ConnectConfig{Allow: host.AllowNQNs("*")})),
		"nvmet.Open":             errOf(nvmet.Open(nvmet.Config{})),
		"offload.Open":           errOf(offload.Open("mlx5_0", offload.Config{})),
		"offload.Open, software": errOf(offload.Open("mlx5_0", offload.Config{Provider: offload.Software})),
		"offloadtest.OpenFabric": errOf(offloadtest.OpenFabric("mlx5_0")),
		"vfio.Open":              errOf(vfio.Open(t.Context(), "0000:3b:00.0", vfio.Config{})),
	} {
		assert.ErrorIs(t, err, errors.ErrUnsupported, call)
		assert.ErrorContains(t, err, "Linux", call)
	}
}

func TestThereAreNoRDMADevices(t *testing.T) {
	reports, err := offload.Probe()
	assert.NoError(t, err)
	assert.Empty(t, reports)
}
