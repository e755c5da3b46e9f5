package host

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// put writes files, given as pairs of name and text.
func (k linux) put(t *testing.T, files ...string) {
	for i := 0; i < len(files); i += 2 {
		require.NoError(t, os.MkdirAll(filepath.Dir(k.path(files[i])), 0o755))
		require.NoError(t, os.WriteFile(k.path(files[i]), []byte(files[i+1]+"\n"), 0o644))
	}
}

func TestList(t *testing.T) {
	const dir = "sys/class/nvme/nvme0/"
	k := sysfsWith(t, "traddr=192.0.2.1,trsvcid=4420,host_iface=eth0")
	k.put(t, dir+"ctrl_loss_tmo", "600", registry+"/nvme0/owner", "stas",
		"sys/firmware/acpi/tables/NBFT1", "NBFT\x00"+vol1+"0\x00"+vol1+"\x00",
		dir+"nvme4c0n1/nsid", "7", dir+"nvme4c0n1/wwid", "uuid."+disk.UUID.String(), dir+"nvme4c0n1/size", "8",
		dir+"nvme4c0n1/ana_state", "non-optimized", "dev/nvme4n1", "", "sys/block/nvme4n1/size", "4",
		dir+"nvme0n2/nsid", "3", dir+"nvme0n2/wwid", "eui.02", dir+"nvme0n2/nguid", disk.NGUID.String(), dir+"nvme0n2/size", "2")
	all, err := list(k)
	require.NoError(t, err)
	require.Equal(t, []Controller{{
		Name: "nvme0", NQN: vol1, Host: me.NQN, State: Live, Transport: fabrics.TCP, Addr: at(port1), Link: "eth0",
		LossTimeout: 10 * time.Minute, Owner: "stas", Boot: true,
		Namespaces: []Namespace{
			{ID: 3, NGUID: disk.NGUID, Size: 1024},
			{ID: 7, UUID: disk.UUID, Size: 2048, ANA: fabrics.ANANonOptimized, Device: "/dev/nvme4n1"},
		},
	}}, all)
	require.False(t, tableNames([]byte(vol1+"0\x00"), vol1))

	require.NoError(t, k.register("nvme0"))
	found, err := k.subsystem(vol1)
	require.NoError(t, err)
	require.Equal(t, owner, found[0].owner)
	found, err = k.subsystem(fabrics.NQN(vol1[:len(vol1)-1]))
	require.NoError(t, err)
	require.Empty(t, found)
}

func TestLock(t *testing.T) {
	k := linux(t.TempDir())
	require.NoError(t, detach(t.Context(), DetachConfig{NQN: vol1}, k), "without the module nothing is attached")
	k.put(t, "dev/nvme-fabrics", "")
	for range 2 {
		unlock, err := k.tryLock(vol1)
		require.NoError(t, err)
		_, err = k.tryLock(vol1)
		require.ErrorIs(t, err, unix.EAGAIN)
		other, err := k.tryLock(vol2)
		require.NoError(t, err)
		other()
		unlock()
	}
}

func TestHoldersAreNamed(t *testing.T) {
	disks := diskSet{map[string]bool{"/dev/nvme0n1": true}, map[string]string{"259:1": "/dev/nvme0n1p1"}}
	for want, file := range map[string][]string{
		"nvme0n1p1 is part of /dev/dm-3":      {"sys/block/nvme0n1/nvme0n1p1/holders/dm-3", ""},
		`/dev/nvme0n1p1 is mounted on "/srv"`: {"proc/7/mountinfo", "1 1 8:1 / / rw\n2 1 259:1 / /srv rw"},
		"/dev/nvme0n1p2 is swap space":        {"proc/swaps", "Filename Type\n/dev/nvme0n1p2 partition"},
		"/dev/loop2 has /dev/nvme0n1 open":    {"sys/block/loop2/loop/backing_file", "/dev/nvme0n1"},
	} {
		k := linux(t.TempDir())
		k.put(t, file...)
		require.Equal(t, want, k.claimant("nvme0n1", disks))
	}
}

func TestConflicts(t *testing.T) {
	const rules, rule = "udev/rules.d/70-nvmf-autoconnect.rules", `ACTION=="change", ENV{NVME_AEN}=="0x70f002", RUN+="x"`
	k := linux(t.TempDir())
	k.put(t, "usr/lib/"+rules, rule, "proc/5/cmdline", "man\x00stacd\x00", "proc/6/cmdline", "")
	require.Empty(t, conflicts(k), "udev does not run")
	k.put(t, "run/udev/control", "")
	require.Contains(t, conflicts(k)[0], "usr/lib/"+rules)
	k.put(t, "etc/"+rules, "# "+rule, "proc/7/cmdline", "/usr/bin/python3\x00-u\x00/usr/sbin/stacd\x00--syslog\x00")
	require.Len(t, conflicts(k), 1)
	require.Contains(t, conflicts(k)[0], "stacd (process 7)")
}
