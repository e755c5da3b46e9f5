//go:build interop && linux

package target

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// The namespace's identifiers for the host and on the drive.
const frontID, backID = 7, 3

func openDevice(t testing.TB) *offload.Device {
	t.Helper()
	dev, err := offload.Open(device, offload.Config{Provider: offload.Software})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, dev.Close()) })
	return dev
}

// A fileTarget serves a file over soft RoCE.
type fileTarget struct {
	*target.Target
	dev   *offload.Device
	drive *softdrive.Drive
	file  string
	port  uint16
}

func serveFile(t testing.TB, size int64) fileTarget {
	t.Helper()
	f, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	require.NoError(t, err)
	t.Cleanup(func() { f.Close() })
	require.NoError(t, f.Truncate(size))
	drive, err := softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{
		{ID: backID, Medium: f, Size: size},
		{ID: frontID, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20, BlockSize: 4096},
	}})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, drive.Close()) })

	dev := openDevice(t)
	tgt, err := target.New(dev, target.Config{
		NQN: subsystemNQN, Hosts: []fabrics.NQN{hostNQN}, SRQ: offload.SRQConfig{MaxIOSize: 1 << 20},
	})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, tgt.Close()) })
	require.NoError(t, tgt.AddNamespace(target.Namespace{ID: frontID, Drive: drive, DriveID: backID}))
	entry, err := tgt.Listen(netip.MustParseAddrPort(targetIP + ":0"))
	require.NoError(t, err)
	return fileTarget{tgt, dev, drive, f.Name(), entry.Addr.Port()}
}

func (s fileTarget) awaitQueues(t testing.TB, n int) {
	t.Helper()
	lab.Eventually(t, fmt.Sprintf("the target to have %d queues", n), func() bool { return s.Stats().Queues == n })
}

func testAdmin(t *testing.T) {
	s, h := serveFile(t, 1<<20), lab.Self(t)
	at := func(host fabrics.NQN, args ...string) []string {
		return append(args, "-t", "rdma", "-a", targetIP, "-s", fmt.Sprint(s.port), "-q", string(host), "-I", fabrics.HostFor(host).ID.String(), "-k", "60")
	}
	log := h.Run("nvme", at(hostNQN, "discover")...)
	for _, want := range []string{"Records 1", "trtype:  rdma", "roce-v2", "rdma-cm", string(subsystemNQN), targetIP} {
		assert.Contains(t, log, want)
	}
	const stranger = "nqn.2026-01.org.example:stranger"
	assert.NotContains(t, h.Run("nvme", at(stranger, "discover")...), subsystemNQN)
	_, code := h.Try("nvme", at(stranger, "connect", "-n", string(subsystemNQN))...)
	assert.NotZero(t, code)
	assert.Contains(t, h.Run("dmesg"), "is not allowed, hostnqn: "+stranger)

	h.Run("nvme", at(hostNQN, "connect-all")...)
	c := findController(t, "subsysnqn", string(subsystemNQN))
	disk := c.disk(frontID)
	uuid := read("/sys/block", filepath.Base(disk), "uuid")
	assert.Len(t, uuid, 36)
	assert.Equal(t, "write back", read("/sys/block", filepath.Base(disk), "queue/write_cache"))
	assert.Equal(t, "1024", read("/sys/block", filepath.Base(disk), "queue/max_hw_sectors_kb"))
	for command, want := range map[string]string{
		"id-ctrl":                    `mn +: nvmfkit`,
		"smart-log":                  `available_spare\s+: 100%`,
		"error-log":                  `error_count\s+: 0`,
		"fw-log":                     `afi +: 0x1`,
		"effects-log --csi=0":        `IOCS1 .*Write.* 00000003`,
		"get-feature --feature-id=6": `value:0x0*1`,
	} {
		assert.Regexp(t, want, h.Run("nvme", append(strings.Fields(command), c.device())...))
	}

	// The kernel learns of each change from an asynchronous event.
	for range 2 {
		require.NoError(t, s.AddNamespace(target.Namespace{ID: 1, Drive: s.drive, DriveID: frontID}))
		assert.Equal(t, "4096", read("/sys/block", filepath.Base(c.disk(1)), "queue/logical_block_size"))
		require.NoError(t, s.RemoveNamespace(t.Context(), 1))
		lab.Eventually(t, "the namespace to go", func() bool { return c.findDisk(1) == "" })
	}

	write(t, c.dir+"/reset_controller", "1")
	assert.Equal(t, uuid, read("/sys/block", filepath.Base(c.disk(frontID)), "uuid"))
	c.disconnect()
	s.awaitQueues(t, 0)
}

func testFile(t *testing.T) {
	s := serveFile(t, 48<<20)
	disk := connect(t, subsystemNQN, s.port).disk(frontID)
	verifyWithFio(t, disk)

	f, b := direct(t, disk, 1<<20)
	_, err := f.ReadAt(b, 20<<20)
	require.NoError(t, err)
	file, err := os.ReadFile(s.file)
	require.NoError(t, err)
	assert.True(t, bytes.Equal(b, file[20<<20:21<<20]), "the data is in namespace %d of the drive", backID)

	stats, drive := s.Stats(), s.drive.Stats()
	t.Logf("%+v", stats)
	assert.Zero(t, stats.SoftwareCommands)
	assert.Zero(t, stats.Offload.Errors)
	assert.Equal(t, uint64(stats.Queues-1), stats.Offload.Passed, "one Connect for each I/O queue")
	assert.Greater(t, stats.Offload.WriteBytes, uint64(37<<20))
	assert.Positive(t, stats.Offload.InCapsuleWrites)
	assert.Positive(t, stats.Offload.Flushes)
	assert.Equal(t,
		[]uint64{drive.Reads, drive.Writes, drive.Flushes},
		[]uint64{stats.Offload.Reads, stats.Offload.Writes, stats.Offload.Flushes})
}

func testFileSystem(t *testing.T) {
	s, h, dir := serveFile(t, 12<<20), lab.Self(t), t.TempDir()
	content := func(i int) (string, []byte) { return filepath.Join(dir, fmt.Sprint(i)), random(byte(i), 100_000+i) }

	c := connect(t, subsystemNQN, s.port)
	h.Run("mkfs.ext4", "-q", "-b", "4096", "-O", "has_journal", c.disk(frontID))
	require.NoError(t, unix.Mount(c.disk(frontID), dir, "ext4", 0, ""))
	_, err := softdrive.Open(c.disk(frontID), softdrive.Config{})
	require.ErrorIs(t, err, unix.EBUSY, "a mounted device is not served")
	files := 0
	for ; ; files++ {
		name, data := content(files)
		if err := os.WriteFile(name, data, 0o644); err != nil {
			require.ErrorIs(t, err, unix.ENOSPC)
			break
		}
	}
	require.Greater(t, files, 30)
	require.NoError(t, unix.Unmount(dir, 0))
	c.disconnect()

	disk := connect(t, subsystemNQN, s.port).disk(frontID)
	drive, err := softdrive.Open(disk, softdrive.Config{})
	require.NoError(t, err)
	v, err := drive.Volume(1)
	require.NoError(t, err)
	assert.EqualValues(t, 12<<20, v.Size)
	require.NoError(t, drive.Close())
	h.Run("e2fsck", "-f", "-n", disk)
	require.NoError(t, unix.Mount(disk, dir, "ext4", unix.MS_RDONLY, ""))
	defer func() { assert.NoError(t, unix.Unmount(dir, 0)) }()
	for i := range files {
		name, want := content(i)
		got, err := os.ReadFile(name)
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, got), name)
	}
}
