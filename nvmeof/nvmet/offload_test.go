package nvmet

import (
	"errors"
	"io/fs"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func offloaded(device string) Subsystem {
	return Subsystem{NQN: vol1, AnyHost: true, Offload: true, Namespaces: []Namespace{{ID: 1, Device: device}}}
}

func TestOffloadOrder(t *testing.T) {
	m, target := newModel(t, true)
	s := offloaded("/dev/nvme0n1")
	s.Namespaces[0].OffloadTimeout = 2 * time.Second
	require.NoError(t, target.AddSubsystem(s))
	p := port(1, fabrics.RoCE, "192.0.2.1:4420", vol1)
	p.InlineDataSize, p.Offload = 8192, PortOffload{Queues: 2, SRQSize: 512, QueueSize: 256, Passthrough: true}
	require.NoError(t, target.AddPort(p))
	for name, want := range map[string]string{
		subsystemDir(vol1) + "/attr_offload":             "1",
		namespaceDir(vol1, 1) + "/offload_cmd_tmo_us":    "2000000",
		portDir(1) + "/param_inline_data_size":           "8192",
		portDir(1) + "/param_offload_queues":             "2",
		portDir(1) + "/param_offload_srq_size":           "512",
		portDir(1) + "/param_offload_queue_size":         "256",
		portDir(1) + "/param_offload_passthrough_sqe_rw": "1",
	} {
		require.Equal(t, want, m.get(name), name)
	}

	// The model holds the opposite orders against us.
	require.ErrorIs(t, m.write(subsystemDir(vol1)+"/attr_offload", "0"), syscall.EBUSY)
	require.ErrorIs(t, m.write(namespaceDir(vol1, 1)+"/offload_cmd_tmo_us", "1"), syscall.EINVAL)
	require.ErrorIs(t, m.write(portDir(1)+"/param_offload_queues", "1"), syscall.EACCES)

	m.steps = nil
	require.NoError(t, target.RemoveSubsystem(vol1))
	require.Equal(t, []string{
		"remove ports/1/subsystems/" + vol1,
		"remove subsystems/" + vol1 + "/namespaces/1",
		"remove subsystems/" + vol1,
	}, m.steps)
}

func TestOffloadGuardsDevices(t *testing.T) {
	m, target := newModel(t, true)
	require.NoError(t, target.AddSubsystem(Subsystem{NQN: vol2, Offload: true}))
	for device, text := range map[string]string{
		"/dev/nvme0n1p1":             "partition",
		"/dev/disk/by-label/scratch": "partition",
		"/srv/image":                 "not a block device",
		"/dev/sda":                   "PCIe",
		"/dev/nvme1n1":               "PCIe",
		"/dev/nvme2n1":               "no queue",
	} {
		refused(t, m, fabrics.ErrInvalid, text, func() error { return target.AddSubsystem(offloaded(device)) })
		refused(t, m, fabrics.ErrInvalid, text, func() error { return target.AddNamespace(vol2, Namespace{ID: 1, Device: device}) })
	}
}

func TestOffloadGuardsPorts(t *testing.T) {
	m, target := newModel(t, true)
	require.NoError(t, target.AddSubsystem(offloaded("/dev/nvme0n1")))
	require.NoError(t, target.AddSubsystem(subsystem(vol2)))
	for _, addr := range []string{"0.0.0.0:4420", "[::]:4420", "[::ffff:0.0.0.0]:4420", "[::%eth0]:4420"} {
		refused(t, m, fabrics.ErrInvalid, "wildcard", func() error { return target.AddPort(port(1, fabrics.RoCE, addr, vol1)) })
		require.NoError(t, target.AddPort(port(1, fabrics.RoCE, addr)))
		refused(t, m, fabrics.ErrInvalid, "wildcard", func() error { return target.Publish(1, vol1) })
		require.NoError(t, target.RemovePort(1))
	}
	refused(t, m, fabrics.ErrInvalid, "RDMA", func() error { return target.AddPort(port(1, fabrics.TCP, "192.0.2.1:4420", vol1)) })
	require.NoError(t, target.AddPort(port(1, fabrics.RoCE, "192.0.2.1:4420", vol2)))
	refused(t, m, fabrics.ErrInvalid, "cannot share", func() error { return target.Publish(1, vol1) })

	m.noNIC = true
	require.ErrorContains(t, target.AddPort(port(2, fabrics.RoCE, "192.0.2.2:4420", vol1)), "the adapter lacks offload")
	require.NotContains(t, m.nodes, portDir(2))
}

func TestOffloadGuardsNamespaces(t *testing.T) {
	m, target := newModel(t, true)
	require.NoError(t, target.AddSubsystem(offloaded("/dev/nvme0n1")))
	require.NoError(t, target.AddPort(port(1, fabrics.RoCE, "192.0.2.1:4420", vol1)))
	second := Namespace{ID: 2, Device: "/dev/nvme0n1"}
	refused(t, m, fabrics.ErrInvalid, "withdraw", func() error { return target.AddNamespace(vol1, second) })
	refused(t, m, fabrics.ErrInvalid, "withdraw", func() error { return target.RemoveNamespace(vol1, 1) })
	require.NoError(t, target.Withdraw(1, vol1))
	require.NoError(t, target.AddNamespace(vol1, second))

	m.put(namespaceDir(vol1, 2), "enable=0")
	refused(t, m, fabrics.ErrInvalid, "namespace 2 is disabled", func() error { return target.Publish(1, vol1) })
	m.put(namespaceDir(vol1, 2), "enable=1", "device_path=/dev/nvme0n1p1")
	refused(t, m, fabrics.ErrInvalid, "partition", func() error { return target.Publish(1, vol1) })
}

func TestOffloadNamesWhatIsMissing(t *testing.T) {
	m, target := newModel(t, false)
	check := func(text string) {
		t.Helper()
		refused(t, m, errors.ErrUnsupported, text, func() error { return target.AddSubsystem(offloaded("/dev/nvme0n1")) })
		refused(t, m, errors.ErrUnsupported, text, func() error { _, err := target.OffloadStatus(vol1); return err })
	}
	check("parameter num_p2p_queues")
	m.put("module", "nvme/parameters/num_p2p_queues=0")
	check("num_p2p_queues=1")
	m.put("module", "nvme/parameters/num_p2p_queues=1")
	check("offload_buffer_size")
	delete(m.nodes, "module/nvmet_rdma")
	check("modprobe nvmet_rdma")
}

func TestOffloadStatus(t *testing.T) {
	m, target := newModel(t, true)
	_, err := target.OffloadStatus(vol1)
	require.ErrorIs(t, err, fs.ErrNotExist)
	require.NoError(t, target.AddSubsystem(offloaded("/dev/nvme0n1")))
	status := func() OffloadStatus {
		s, err := target.OffloadStatus(vol1)
		require.NoError(t, err)
		return s
	}
	require.Equal(t, OffloadStatus{Enabled: true, Namespaces: []NamespaceStatus{{ID: 1}}}, status())

	require.NoError(t, target.AddPort(port(1, fabrics.RoCE, "192.0.2.1:4420", vol1)))
	ns := namespaceDir(vol1, 1)
	m.put(ns, "offload_ctxs/0/stat=-1")
	require.False(t, status().Active, "being published is not being active")

	m.put(subsystemDir(vol1), "attr_offload_subsys_unknown_ns_cmds=3")
	m.put(ns, "offload_read_cmds=1", "offload_read_blocks=2", "offload_write_cmds=3", "offload_write_blocks=4",
		"offload_write_inline_cmds=5", "offload_flush_cmds=6", "offload_error_cmds=7", "offload_backend_error_cmds=8")
	m.put(ns+"/offload_ctxs/0", "traddr=192.0.2.1", "trsvcid=4420", "stat=a | b | c\n1\t2\t3\t4\t5\t6\t7\t8\t90\t100\t11")
	want := Counters{Reads: 1, ReadBlocks: 2, Writes: 3, WrittenBlocks: 4, InlineWrites: 5, Flushes: 6, Errors: 7, BackendErrors: 8}
	require.Equal(t, OffloadStatus{
		Enabled: true, Published: true, Active: true, UnknownNamespace: 3,
		Namespaces: []NamespaceStatus{{ID: 1, Active: true, Counters: want, Backends: []Backend{{
			Addr: netip.MustParseAddrPort("192.0.2.1:4420"), Counters: want,
			ReadLatency: 9 * time.Microsecond, WriteLatency: 10 * time.Microsecond, QueueDepth: 11,
		}}}},
	}, status())

	delete(m.nodes, ns+"/offload_ctxs/0")
	require.False(t, status().Active)
	delete(m.nodes, ns+"/offload_ctxs")
	require.True(t, status().Active, "an old driver has only the counters")
}
