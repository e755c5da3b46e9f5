package host

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestSysfs(t *testing.T) {
	k := linux(t.TempDir())
	put := func(dir string, files map[string]string) {
		require.NoError(t, os.MkdirAll(k.path(dir), 0o755))
		for name, value := range files {
			require.NoError(t, os.WriteFile(filepath.Join(k.path(dir), name), []byte(value+"\n"), 0o644))
		}
	}
	all, err := k.controllers()
	require.NoError(t, err)
	require.Empty(t, all)

	put("dev", map[string]string{"nvme7n1": ""})
	put("sys/class/nvme/nvme0", map[string]string{"transport": "pcie"})
	put("sys/class/nvme/nvme1", map[string]string{"transport": "tcp"}) // being deleted
	put("sys/class/nvme/nvme2", map[string]string{
		"transport": "tcp", "subsysnqn": vol1, "hostnqn": string(me.NQN), "state": "live", "delete_controller": "",
		"address":   "traddr=2001:DB8:0:0::01,trsvcid=0x1144,host_iface=eth0,src_addr=2001:db8::2",
		"nvme7c2n1": "", "nvme7c2n2": "", "ng2n1": "", "tls_key": "0badcafe",
	})
	all, err = k.controllers()
	require.NoError(t, err)
	require.Len(t, all, 1)
	c := all[0]
	require.Equal(t, kernelController{
		name: "nvme2", serial: c.serial, path: Path{Entry: volume(vol1, "[2001:db8::1]:4420")}.ID().place,
		source: netip.MustParseAddr("2001:db8::2"),
		host:   me.NQN, link: "eth0", state: "live", tls: true,
		disks: []string{"/dev/nvme7n1", "/dev/nvme7n2"}, devices: []string{"/dev/nvme7n1"},
	}, c)

	deleted := func(c kernelController) bool {
		require.NoError(t, k.disconnect(c))
		b, err := os.ReadFile(k.path("sys/class/nvme/nvme2/delete_controller"))
		require.NoError(t, err)
		return string(b) == "1"
	}
	require.False(t, deleted(kernelController{name: "nvme2", serial: c.serial + 1}))
	require.False(t, deleted(kernelController{name: "nvme9"}))
	require.True(t, deleted(c))
}

func TestIdle(t *testing.T) {
	k := linux(t.TempDir())
	require.Error(t, k.idle("/dev/nvme0n1"), "without its node nothing is known of a disk")
	require.NoError(t, os.MkdirAll(k.path("proc/42/fd"), 0o755))
	require.NoError(t, os.Mkdir(k.path("dev"), 0o755))
	require.NoError(t, os.WriteFile(k.path("dev/nvme0n1"), nil, 0o600))
	fd := k.path("proc/42/fd/3")
	for file, want := range map[string]error{"/dev/nvme0n1": unix.EBUSY, "/dev/nvme0n1p2": unix.EBUSY, "/dev/ng0n1": unix.EBUSY, "/dev/nvme0n10": nil} {
		require.NoError(t, os.Symlink(file, fd))
		require.ErrorIs(t, k.idle("/dev/nvme0n1"), want, file)
		require.NoError(t, os.Remove(fd))
	}
}

func TestRemedies(t *testing.T) {
	k := linux(t.TempDir())
	require.ErrorIs(t, k.check(), errors.ErrUnsupported)
	require.ErrorContains(t, k.check(), "modprobe nvme_tcp")
	require.Contains(t, k.hint(fabrics.RDMA, unix.EINVAL), "modprobe nvme_rdma")
}

func TestPassthruLayout(t *testing.T) {
	require.EqualValues(t, ioctlAdmin>>16&0x1fff, unsafe.Sizeof(passthru{}))
	require.EqualValues(t, 24, unsafe.Offsetof(passthru{}.addr))
	require.EqualValues(t, 40, unsafe.Offsetof(passthru{}.cdw))
}

func TestEachRefusalHasItsMessage(t *testing.T) {
	k := linux(t.TempDir())
	require.ErrorIs(t, k.explain(fabrics.TCP, "dhchap_secret=x", unix.EKEYREJECTED), fabrics.ErrAuthentication)
	require.ErrorIs(t, k.explain(fabrics.TCP, "nqn=x", unix.ENOKEY), fabrics.ErrNoSecret)
	require.ErrorContains(t, k.explain(fabrics.TCP, "nqn=x,tls", unix.ENOKEY), "no TLS key")
	require.ErrorContains(t, k.explain(fabrics.TCP, "dhchap_secret=x", unix.ECONNRESET), "wrong secret")

	k.put(t, "proc/kallsyms", "0 T nvme_init_ctrl")
	require.ErrorIs(t, k.explain(fabrics.TCP, "dhchap_secret=x", unix.EIO), errors.ErrUnsupported)
	k.put(t, "proc/kallsyms", "0 T nvme_init_ctrl\n0 T nvme_auth_negotiate")
	require.NoError(t, k.checkAuth())

	const list = "instance=-1,cntlid=-1,nqn=%s,tls\n"
	require.NoError(t, os.Mkdir(k.path("dev"), 0o755))
	require.NoError(t, os.WriteFile(k.path("dev/nvme-fabrics"), []byte(list), 0o600))
	require.NoError(t, k.supports("nqn=x,tls"))
	for options, want := range map[string]string{"dhchap_ctrl_secret=x": "in-band authentication", "concat": "concatenation", "tls_key=1": "TLS"} {
		_, err := k.connect(fabrics.TCP, options)
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, want)
	}
	written, err := os.ReadFile(k.path("dev/nvme-fabrics"))
	require.NoError(t, err)
	require.Equal(t, list, string(written))
}
