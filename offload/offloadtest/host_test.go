package offloadtest_test

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

func TestConnect(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fabric, known := offloadtest.NewFabric(), fabrics.NewHost()
		defer fabric.Close()
		dev := must(fabric.Open(offload.Config{Provider: offload.Software}))
		defer dev.Close()
		tgt := must(target.New(dev, target.Config{
			Hosts: []fabrics.NQN{known.NQN}, Drives: []target.Drive{newDrive()}, SRQ: offload.SRQConfig{MaxQPs: 1},
		}))
		defer tgt.Close()
		entry := must(tgt.Listen(netip.MustParseAddrPort("192.0.2.1:4420")))

		host, err := fabric.Connect(t.Context(), entry, known)
		require.NoError(t, err)
		time.Sleep(time.Hour)
		assert.Zero(t, must(host.IO.Do(t.Context(), offloadtest.Flush(1))).Status, "the controller is kept alive")

		_, err = fabric.Connect(t.Context(), entry, fabrics.NewHost())
		assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectHost|nvme.DNR))
		_, err = fabric.Connect(t.Context(), entry, known)
		assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectBusy), "no room for its I/O queue")

		entry.NQN = fabrics.DiscoveryNQN
		discoverer, err := fabric.Connect(t.Context(), entry, known)
		require.NoError(t, err)
		assert.Nil(t, discoverer.IO)

		require.NoError(t, errors.Join(host.Close(), host.Close(), discoverer.Close()))
		synctest.Wait()
		assert.Zero(t, tgt.Stats().Queues)
	})
}
