//go:build interop && linux

package host_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

var me = fabrics.HostFor(prefix + "host")

// cli runs an nvme-cli command against the target's TCP port, as me.
func (r *rig) cli(command string, args ...string) string {
	return r.Run("nvme", append([]string{
		command, "-t", "tcp", "-a", "192.0.2.1", "-s", "4420", "-q", string(me.NQN), "-I", me.ID.String(),
	}, args...)...)
}

// The kernel's own discovery log, read by nvme-cli, is the reference.
func testExportsMatchKernel(t *testing.T, r *rig) {
	r.volume("open", tcpPort, rocePort)
	r.volumeFor([]fabrics.NQN{me.NQN}, "mine", tcpPort)
	r.volumeFor([]fabrics.NQN{prefix + "other-host"}, "theirs", tcpPort)

	var log struct {
		Records []struct {
			Subtype, Subnqn, Trtype, Traddr, Trsvcid string
			Portid                                   int
		}
	}
	require.NoError(t, json.Unmarshal([]byte(r.cli("discover", "-o", "json")), &log))
	var want, got []string
	for _, e := range log.Records {
		if e.Subtype == "nvme subsystem" {
			want = append(want, fmt.Sprint(e.Subnqn, " ", e.Trtype, " ", e.Traddr, ":", e.Trsvcid, " ", e.Portid))
		}
	}
	exports, err := r.target.Exports()
	require.NoError(t, err)
	public := 0
	for _, x := range exports {
		if x.AnyHost {
			public++
		}
		if e := x.Entry; e.PortID == tcpPort && (x.AnyHost || slices.Contains(x.Hosts, me.NQN)) {
			got = append(got, fmt.Sprint(e.NQN, " ", e.Transport, " ", e.Addr, " ", e.PortID))
		}
	}
	require.Len(t, want, 2)
	require.ElementsMatch(t, want, got)
	require.Equal(t, 2, public)
}

func testTargetChanges(t *testing.T, r *rig) {
	v := r.volume("vol")
	err := r.target.AddPort(nvmet.Port{
		ID: 9, Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.99:4421"), Subsystems: []fabrics.NQN{v.nqn},
	})
	require.ErrorIs(t, err, syscall.EADDRNOTAVAIL)
	require.NoDirExists(t, "/sys/kernel/config/nvmet/ports/9")

	// A directory passes our checks, so the kernel refuses it at the last step.
	s := nvmet.Subsystem{NQN: prefix + "half", Hosts: []fabrics.NQN{me.NQN}, Model: "Array", Namespaces: []nvmet.Namespace{
		{ID: 1, Device: v.file, Buffered: true}, {ID: 2, Device: "/run"},
	}}
	require.ErrorContains(t, r.target.AddSubsystem(s), "namespaces/2/enable")
	require.NoDirExists(t, "/sys/kernel/config/nvmet/subsystems/"+string(s.NQN))
	require.NoDirExists(t, "/sys/kernel/config/nvmet/hosts/"+string(me.NQN))

	s.Offload = true
	require.ErrorIs(t, r.target.AddSubsystem(s), errors.ErrUnsupported)

	// Ownership outlasts a restart, and the kernel's dropping of its caches.
	cfg := nvmet.Config{StateFile: t.TempDir() + "/state"}
	first, err := nvmet.Open(cfg)
	require.NoError(t, err)
	s.Offload, s.Namespaces = false, s.Namespaces[:1]
	require.NoError(t, first.AddSubsystem(s))
	require.NoError(t, first.Publish(tcpPort, s.NQN))
	r.Sh("echo 2 >/proc/sys/vm/drop_caches")
	second, err := nvmet.Open(cfg)
	require.NoError(t, err)
	require.ErrorIs(t, second.RemoveSubsystem(v.nqn), nvmet.ErrNotOwned)
	require.NoError(t, second.RemoveSubsystem(s.NQN))
}

// The host package, with the kernel target as its discovery controller.
func testConnector(t *testing.T, r *rig) {
	r.port(3, fabrics.TCP, "192.0.2.1:4421")
	require.NoError(t, os.WriteFile("/sys/kernel/config/nvmet/ports/3/addr_treq", []byte("required"), 0))
	r.volume("anchor", tcpPort)
	theirs, ours, secure := r.volume("c-theirs", tcpPort), r.volume("c-ours", tcpPort), r.volume("c-secure", 3)
	r.cli("connect", "-n", string(theirs.nqn))
	before := theirs.connections()

	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	view, err := host.Start(ctx, host.Config{Host: me, Static: []host.Address{
		{Addr: netip.MustParseAddrPort("192.0.2.1:4420")},
		{Addr: netip.MustParseAddrPort("192.0.2.1:4421")},
	}})
	require.NoError(t, err)
	defer view.Close()
	c, err := host.Connect(ctx, view, host.ConnectConfig{
		Allow: host.AllowNQNs(prefix + "c-*"), Prune: true, PruneDelay: time.Millisecond,
		Options: func(host.Path) host.Options {
			return host.Options{
				IOQueues: 1, QueueSize: 32, KeepAlive: 20 * time.Second, ReconnectDelay: 3 * time.Second, FastIOFail: 40 * time.Second,
				HeaderDigest: true, DataDigest: true,
			}
		},
	})
	require.NoError(t, err)
	defer c.Close()
	ours.await("tcp")
	dir := controllers(ours.nqn)[0]
	for file, want := range map[string]string{
		"queue_count": "2", "sqsize": "31", "kato": "20", "reconnect_delay": "3", "fast_io_fail_tmo": "40",
		"ctrl_loss_tmo": "off", "hostid": me.ID.String(),
	} {
		require.Equal(t, want, attr(dir, file), file)
	}
	lab.Eventually(t, "the connector to know its devices", func() bool {
		all := c.Connections()
		return len(all) == 2 && strings.Join(all[0].Devices, " ") == ours.device() && !all[0].Adopted && all[1].Adopted
	})
	lab.Eventually(t, "the secure path to be refused", func() bool { return c.Stats().Failures > 0 })
	require.Empty(t, secure.connections())
	require.Equal(t, before, theirs.connections())

	// Pruning waits while a device is claimed, and while it is merely open.
	claimed, err := os.OpenFile(ours.device(), os.O_RDONLY|os.O_EXCL, 0)
	require.NoError(t, err)
	opened, err := os.Open(ours.device())
	require.NoError(t, err)
	for _, v := range []volume{theirs, ours} {
		require.NoError(t, r.target.Withdraw(tcpPort, v.nqn))
	}
	for _, use := range []struct {
		file   *os.File
		reason string
	}{{claimed, "mounted or held"}, {opened, " open: "}} {
		for _, err := range c.Watch(ctx) {
			if errors.Is(err, syscall.EBUSY) && strings.Contains(err.Error(), use.reason) {
				break
			}
		}
		require.NoError(t, ctx.Err(), use.reason)
		require.Len(t, ours.connections(), 1)
		require.NoError(t, use.file.Close())
	}
	lab.Eventually(t, "pruning", func() bool { return c.Stats().Disconnects > 0 && len(view.Paths()) == 2 })
	require.Empty(t, ours.connections())
	require.EqualValues(t, 1, c.Stats().Disconnects)
	require.Len(t, theirs.connections(), 1)
}

// With polling out of the picture, only the kernel's events can bring news.
func testEventsOverRoCE(t *testing.T, r *rig) {
	r.volume("first", rocePort)
	view, err := host.Start(t.Context(), host.Config{
		Host:         me,
		Static:       []host.Address{{Transport: fabrics.RoCE, Addr: netip.MustParseAddrPort("192.0.2.1:0")}},
		PollInterval: time.Hour,
	})
	require.NoError(t, err)
	defer view.Close()
	for i, name := range []string{"second", "third", "fourth"} {
		lab.Eventually(t, "the last volume", func() bool { return len(view.Paths()) == i+1 })
		r.volume(name, rocePort)
	}
	require.True(t, view.Sources()[0].Persistent)
	require.Zero(t, view.Stats().Failures)
}
