//go:build interop && linux

package target

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
	"github.com/nvmfkit/nvmfkit/offload/vfio"
)

func openDrive(t *testing.T, address string, cfg vfio.Config) *vfio.Drive {
	t.Helper()
	d, err := vfio.Open(t.Context(), address, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, d.Close()) })
	return d
}

// inMemory serves a namespace on the fabric in memory, where a test has
// control of single commands.
func inMemory(t *testing.T, cfg target.Config, staging *offload.Span, ns target.Namespace) (*target.Target, rdmatest.Queue) {
	t.Helper()
	fabric := offloadtest.NewFabric()
	dev, err := fabric.Open(offload.Config{Provider: offload.Software})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, errors.Join(dev.Close(), fabric.Close())) })
	if staging != nil {
		cfg.SRQ.Staging, err = dev.Register(*staging)
		require.NoError(t, err)
	}
	cfg.AnyHost, cfg.MaxKeepAlive = true, rdmatest.KeepAlive
	tgt, err := target.New(dev, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, tgt.Close()) })
	require.NoError(t, tgt.AddNamespace(ns))
	entry, err := tgt.Listen(netip.MustParseAddrPort("192.0.2.9:4420"))
	require.NoError(t, err)
	_, io := rdmatest.Host{T: t, Fabric: fabric, Addr: entry.Addr, Identity: fabrics.NewHost(), Subsystem: entry.NQN}.Connect()
	return tgt, io
}

func roundTrip(t *testing.T, io rdmatest.Queue, nsid uint32, blockSize int, data []byte) {
	t.Helper()
	got := make([]byte, len(data))
	require.Zero(t, io.Run(offloadtest.Write(nsid, 1, len(data)/blockSize, data)))
	require.Zero(t, io.Run(offloadtest.Flush(nsid)))
	require.Zero(t, io.Run(offloadtest.Read(nsid, 1, len(data)/blockSize, got)))
	require.True(t, bytes.Equal(data, got), "%d bytes differ", len(data))
}

func testDriveRefusals(t *testing.T) {
	open := func(address string) error {
		_, err := vfio.Open(t.Context(), address, vfio.Config{})
		return err
	}
	assert.ErrorIs(t, open("00:1d.7"), os.ErrNotExist)
	assert.ErrorContains(t, open("00:00.0"), "not that of an NVMe drive")

	d := openDrive(t, metaDrive, vfio.Config{})
	assert.ErrorIs(t, open(metaDrive), syscall.EBUSY)
	_, err := d.Volume(1)
	assert.ErrorIs(t, err, errors.ErrUnsupported, "metadata")
	for _, nsid := range []uint32{0, 3, 5000, nvme.AllNamespaces} {
		_, err = d.Volume(nsid)
		assert.ErrorIs(t, err, syscall.ENOENT, "namespace %d", nsid)
	}
	_, err = d.CMB()
	assert.ErrorIs(t, err, errors.ErrUnsupported)
	require.NoError(t, d.Close())
	_, err = d.CreateQueue(8)
	assert.ErrorIs(t, err, net.ErrClosed)

	bind(t, metaDrive, "nvme")
	defer bind(t, metaDrive, "vfio-pci")
	err = open(metaDrive)
	assert.ErrorIs(t, err, syscall.EBUSY)
	assert.ErrorContains(t, err, "bind it to vfio-pci")
	assert.Equal(t, "nvme", driverOf(metaDrive))
}

// This drive has two interrupt vectors, so its queues share them.
func testDriveQueues(t *testing.T) {
	for name, cfg := range map[string]vfio.Config{"Interrupts": {}, "Polled": {Poll: true}} {
		t.Run(name, func(t *testing.T) {
			d := openDrive(t, metaDrive, cfg)
			info := d.Info()
			assert.Equal(t, vfio.Info{
				Address: metaDrive, Serial: "META", Model: "QEMU NVMe Ctrl", Firmware: info.Firmware,
				MaxIOSize: 512 << 10, MaxQueueDepth: 2048, MaxQueues: 4,
			}, info)
			ids, err := d.Namespaces()
			require.NoError(t, err)
			assert.Equal(t, []uint32{1, 2}, ids)

			for range 3 { // enough commands to wrap the admin queue
				var queues []offload.BackendConfig
				for range info.MaxQueues {
					q, err := d.CreateQueue(info.MaxQueueDepth)
					require.NoError(t, err)
					queues = append(queues, q)
				}
				_, err = d.CreateQueue(2)
				assert.ErrorIs(t, err, syscall.EBUSY)
				for _, q := range queues {
					require.NoError(t, errors.Join(q.Stop(), q.Stop()))
				}
			}

			// Writes and flushes take the target's own queue, and reads the provider's.
			srq := offload.SRQConfig{Ops: offload.OpRead, MaxIOSize: info.MaxIOSize}
			_, io := inMemory(t, target.Config{SRQ: srq}, nil, target.Namespace{ID: 9, Drive: d, DriveID: 2})
			for _, size := range []int{4096, 8192, 12288, info.MaxIOSize} {
				roundTrip(t, io, 9, 4096, random(byte(size>>12), size))
			}
			assert.Equal(t, nvme.StatusLBARange, io.Run(offloadtest.Read(9, 256, 1, make([]byte, 4096))))
		})
	}
}

func testDriveCMB(t *testing.T) {
	d := openDrive(t, fastDrive, vfio.Config{})
	cmb, err := d.CMB()
	require.NoError(t, err)
	require.Equal(t, 4<<20, cmb.Len)

	tgt, io := inMemory(t, target.Config{}, &cmb, target.Namespace{ID: 1, Drive: d})
	data := random(1, 16<<10)
	roundTrip(t, io, 1, 512, data)
	assert.True(t, bytes.Contains(cmb.Bytes()[:64<<10], data[:4096]), "the data passed through the buffer")
	other := target.Namespace{ID: 2, Drive: openDrive(t, metaDrive, vfio.Config{}), DriveID: 2}
	assert.ErrorContains(t, tgt.AddNamespace(other), "not this drive's CMB")

	_, err = openDevice(t).Register(cmb)
	assert.ErrorIs(t, err, errors.ErrUnsupported)
	t.Logf("registering the CMB on soft RoCE: %v", err)
}

// The drive holds a write for longer than the target waits. By the time the host
// hears of the failure, the write must have landed or never land.
func testDriveLateWrite(t *testing.T) {
	d := openDrive(t, slowDrive, vfio.Config{})
	ns := target.Namespace{ID: 1, Drive: d}
	tgt, io := inMemory(t, target.Config{Timeout: 500 * time.Millisecond}, nil, ns)
	var calls []*offloadtest.Call
	for i := range 3 {
		call, err := io.Start(offloadtest.Write(1, uint64(i), 1, random(2, 512)))
		require.NoError(t, err)
		calls = append(calls, call)
	}
	failed := 0
	for _, call := range calls {
		r, err := call.Wait(t.Context())
		require.NoError(t, err)
		if r.Status != 0 {
			failed++
		}
	}
	require.Positive(t, failed)
	assert.ErrorIs(t, awaitFailure(t, tgt).Err, syscall.ETIMEDOUT)

	// Deleting the queue was enough, so the drive serves again.
	_, io = inMemory(t, target.Config{}, nil, ns)
	before, after := make([]byte, 3*512), make([]byte, 3*512)
	require.Zero(t, io.Run(offloadtest.Read(1, 0, 3, before)))
	require.Zero(t, io.Run(offloadtest.Write(1, 8, 1, random(3, 512))), "queued behind any old write")
	require.Zero(t, io.Run(offloadtest.Read(1, 0, 3, after)))
	assert.Equal(t, before, after)
}

func testDriveTakenBack(t *testing.T) {
	d := openDrive(t, metaDrive, vfio.Config{})
	tgt, io := inMemory(t, target.Config{}, nil, target.Namespace{ID: 1, Drive: d, DriveID: 2})
	unbound := make(chan error, 1)
	go func() { unbound <- os.WriteFile(pciPath(metaDrive, "driver/unbind"), []byte(metaDrive), 0) }()

	assert.ErrorIs(t, awaitFailure(t, tgt).Err, syscall.EIO)
	assert.Equal(t, nvme.StatusInvalidNamespace, io.Run(offloadtest.Flush(1)))
	require.NoError(t, tgt.RemoveNamespace(t.Context(), 1))
	require.NoError(t, d.Close())
	require.NoError(t, <-unbound, "the kernel has the drive once nothing maps it")
}

func awaitFailure(t *testing.T, tgt *target.Target) target.Event {
	t.Helper()
	for event, err := range tgt.Watch(t.Context()) {
		require.NoError(t, err)
		if event.Kind == target.NamespaceFailed {
			return event
		}
	}
	panic("the test has ended")
}
