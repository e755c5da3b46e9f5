// Package guest holds the tests that run in the virtual machine with the build
// tag ibverbs. Those named Stock use Debian's libibverbs, and those named
// Proposal have libnvmf.c preloaded.
package guest

import (
	"errors"
	"net/netip"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/offload"
)

const device = "rxe0"

var addr = netip.MustParseAddr("192.0.2.1")

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestStockLibraryHasNoNativeProvider(t *testing.T) {
	_, err := offload.Open(device, offload.Config{})
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.ErrorContains(t, err, "does not export ibv_srq_create_nvme_ctrl")

	reports, err := offload.Probe()
	require.NoError(t, err)
	require.Len(t, reports, 1)
	require.Equal(t, offload.SupportSoftware, reports[0].Support, reports[0].Reason)
}

func TestStockDevices(t *testing.T) {
	info, err := offload.DeviceFor(addr)
	require.NoError(t, err)
	require.Equal(t, offload.DeviceInfo{
		Name:        device,
		Ports:       []int{1},
		Links:       []string{"d0"},
		CharDevices: []string{"/dev/infiniband/uverbs0", "/dev/infiniband/rdma_cm"},
	}, info)
	counters, err := info.Counters(1)
	require.NoError(t, err)
	require.Contains(t, counters, "sent_pkts")

	_, err = offload.Open("rxe9", offload.Config{Provider: offload.Software})
	require.ErrorIs(t, err, syscall.ENODEV)
	dev, err := offload.Open(device, offload.Config{Provider: offload.Software})
	require.NoError(t, err)
	defer dev.Close()
	require.Equal(t, info, dev.Info())
	_, err = dev.Listen(netip.MustParseAddrPort("192.0.2.99:4420"))
	require.Error(t, err)
	_, err = dev.CreateSRQ(offload.SRQConfig{MaxQPs: 1000, MaxIOSize: 4096})
	require.ErrorIs(t, err, syscall.EINVAL, "more than the device's completion queue holds")
	require.Zero(t, dev.Stats())
}
