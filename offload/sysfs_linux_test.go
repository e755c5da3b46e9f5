package offload_test

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/Mellanox/rdmamap"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// fakeSysfs points rdmamap at a tree whose devices have the given files.
func fakeSysfs(t *testing.T, devices map[string]map[string]string) {
	root := t.TempDir()
	for name, dir := range map[string]*string{
		"class": &rdmamap.RdmaClassDir, "verbs": &rdmamap.RdmaUverbsDir, "mad": &rdmamap.RdmaUmadDir,
		"cm": &rdmamap.RdmaIbUcmDir, "ucm": &rdmamap.RdmaUcmDevice,
	} {
		old := *dir
		t.Cleanup(func() { *dir = old })
		*dir = filepath.Join(root, name)
	}
	write := func(path, text string) {
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		require.NoError(t, os.WriteFile(path, []byte(text+"\n"), 0o644))
	}
	for name, files := range devices {
		for path, text := range files {
			write(filepath.Join(root, name, path), text)
		}
		write(filepath.Join(rdmamap.RdmaUverbsDir, "uverbs-"+name, "ibdev"), name)
		require.NoError(t, os.MkdirAll(rdmamap.RdmaClassDir, 0o755))
		require.NoError(t, os.Symlink(filepath.Join(root, name), filepath.Join(rdmamap.RdmaClassDir, name)))
	}
}

func TestDevices(t *testing.T) {
	fakeSysfs(t, map[string]map[string]string{
		"siw0": {"node_type": "4: RNIC", "ports/1/gid_attrs/ndevs/0": "lo", "ports/1/gid_attrs/ndevs/1": "", "ports/1/hw_counters/sent": "5", "ports/1/hw_counters/lifespan": "10"},
		"ib0":  {"node_type": "1: CA", "ports/10/counters/errors": "3", "ports/2/state": "", "device/net/ibp1s0/mtu": ""},
	})
	devices, err := offload.Devices()
	require.NoError(t, err)
	require.Equal(t, []offload.DeviceInfo{
		{Name: "ib0", Ports: []int{2, 10}, Links: []string{"ibp1s0"}, CharDevices: []string{"/dev/infiniband/uverbs-ib0"}},
		{Name: "siw0", IWARP: true, Ports: []int{1}, Links: []string{"lo"}, CharDevices: []string{"/dev/infiniband/uverbs-siw0"}},
	}, devices)

	require.Equal(t, map[string]uint64{"errors": 3}, must(devices[0].Counters(10)))
	require.Equal(t, map[string]uint64{"sent": 5}, must(devices[1].Counters(1)))
	_, err = devices[1].Counters(2)
	require.ErrorIs(t, err, os.ErrNotExist)

	require.Equal(t, devices[1], must(offload.DeviceFor(netip.MustParseAddr("::ffff:127.0.0.1"))))
	_, err = offload.DeviceFor(netip.MustParseAddr("2001:db8:dead::1"))
	require.ErrorIs(t, err, syscall.EADDRNOTAVAIL)
}

func TestNoDevices(t *testing.T) {
	fakeSysfs(t, nil)
	require.Empty(t, must(offload.Devices()))
	require.Empty(t, must(offload.Probe()))
	_, err := offload.DeviceFor(netip.MustParseAddr("127.0.0.1"))
	require.ErrorIs(t, err, syscall.ENODEV)
}

func TestMappedFileAsStaging(t *testing.T) {
	conform(t, func(r *rig) {
		f := must(os.Create(filepath.Join(r.TempDir(), "buffer")))
		defer f.Close()
		require.NoError(r, f.Truncate(128<<10))
		_, err := offload.MapFile(f, 1, 4096)
		require.ErrorIs(r, err, syscall.EINVAL)
		m := must(offload.MapFile(f, 64<<10, 64<<10))
		staging := must(r.dev.Register(m.Span(4096, 4096)))
		s := r.subsystem(offload.SRQConfig{Staging: staging, MaxIOSize: 4096}, func(c *offload.BackendConfig) { c.CMB = m })
		require.NoError(r, errors.Join(m.Close(), staging.Close()))

		other := r.queue(s.srq, r.drive(softdrive.NewMemory(mediumSize)))
		defer func() { require.NoError(r, other.Stop()) }()
		for _, other.CMB = range []*offload.Memory{nil, alloc(r.T, 4096)} {
			_, err = s.srq.AddBackend(other)
			require.ErrorIs(r, err, syscall.EINVAL)
			require.ErrorContains(r, err, "not this drive's CMB")
		}

		s.write(frontID, 0, pattern(1, 4096))
		got := make([]byte, 4096)
		must(f.ReadAt(got, 64<<10+4096))
		require.Equal(r, pattern(1, 4096), got)
	})
}
