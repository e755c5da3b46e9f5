//go:build interop && linux

package target

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
	"github.com/nvmfkit/nvmfkit/offload/vfio"
)

func volumeNQN(i int) fabrics.NQN { return fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:thin", i)) }

// withoutModprobe stops the kernel from running modprobe for every connection, which
// takes longer than the rest.
func withoutModprobe(t *testing.T) {
	const helper = "/proc/sys/kernel/modprobe"
	old := read(helper)
	t.Cleanup(func() { write(t, helper, old) })
	write(t, helper, "\n")
}

// requireData checks the start of a disk, past the page cache.
func requireData(t *testing.T, disk string, want []byte) {
	t.Helper()
	f, b := direct(t, disk, len(want))
	defer f.Close()
	_, err := f.ReadAt(b, 0)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, b), "%s has other data", disk)
}

func allocated(t *testing.T, file string) int64 {
	var st unix.Stat_t
	require.NoError(t, unix.Stat(file, &st))
	return st.Blocks * 512
}

func (e examples) testVolumes(t *testing.T) {
	withoutModprobe(t)
	const volumes, size = 12, 256 << 10
	h, args := lab.Self(t), []string{"-listen", targetIP + ":4420", "-software"}
	var files, disks []string
	for i := range volumes {
		files = append(files, lab.WriteFile(t, fmt.Sprint("thin", i), string(random(byte(i), size))))
		args = append(args, "-volume", fmt.Sprintf("%s=%s", volumeNQN(i), files[i]))
	}
	p := h.Start(e.offload, args...)
	p.Expect("^serving " + string(volumeNQN(volumes-1)))
	h.Run("nvme", "connect-all", "-t", "rdma", "-a", targetIP, "-s", "4420", "-q", string(hostNQN), "-I", fabrics.HostFor(hostNQN).ID.String(), "-k", "60")
	var controllers []controller
	for i := range volumes {
		controllers = append(controllers, findController(t, "subsysnqn", string(volumeNQN(i))))
		disks = append(disks, controllers[i].disk(1))
		requireData(t, disks[i], random(byte(i), size))
	}

	require.EqualValues(t, size, allocated(t, files[3]))
	h.Run("blkdiscard", "--force", "--offset=64KiB", "--length=128KiB", disks[3])
	assert.EqualValues(t, size-128<<10, allocated(t, files[3]))
	h.Run("nvme", "write-zeroes", disks[4], "--start-block=3", "--block-count=20")
	for i, file := range files {
		want := random(byte(i), size)
		switch i {
		case 3:
			clear(want[64<<10 : 192<<10])
		case 4:
			clear(want[3*512 : 24*512]) // the count is zero-based
		}
		got, err := os.ReadFile(file)
		require.NoError(t, err)
		assert.True(t, bytes.Equal(want, got), file)
	}
	assert.Regexp(t, `wctemp +: 343\ncctemp +: 373`, h.Run("nvme", "id-ctrl", disks[0]))

	for _, c := range controllers {
		c.disconnect()
	}
	require.Zero(t, p.Stop())
	assert.Regexp(t, `SoftwareCommands:2 .* Errors:0`, p.Stdout(), "every queue was offloaded")
}

// startServer listens at a free port of soft RoCE.
func startServer(t *testing.T, cfg target.ServerConfig) (*target.Server, uint16) {
	srv, err := target.NewServer(openDevice(t), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, srv.Close()) })
	port, err := srv.Listen(netip.MustParseAddrPort(targetIP + ":0"))
	require.NoError(t, err)
	return srv, port.Addr.Port()
}

func addVolume(t *testing.T, srv *target.Server, i int, d target.Drive, ana map[uint32]fabrics.ANAState) *target.Subsystem {
	s, err := srv.AddSubsystem(target.SubsystemConfig{NQN: volumeNQN(i), Hosts: []fabrics.NQN{hostNQN}, Drives: []target.Drive{d}, ANA: ana})
	require.NoError(t, err)
	return s
}

func openFile(t *testing.T, path string) *softdrive.Drive {
	d, err := softdrive.Open(path, softdrive.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, d.Close()) })
	return d
}

// whileFioVerifies calls f for some rounds, each after more writes, while fio writes
// and verifies the first 2 MiB of a disk over and over.
func whileFioVerifies(t *testing.T, disk string, rounds int, writes func() uint64, f func(round int)) {
	var running sync.WaitGroup
	stop := make(chan struct{})
	defer running.Wait()
	defer close(stop)
	h := lab.Self(t)
	running.Go(func() {
		for seed, deadline := 0, time.Now().Add(2*lab.Patience); time.Now().Before(deadline); seed++ {
			out, err := h.Command("fio", "--name=verify", "--thread", "--ioengine=libaio", "--direct=1", "--iodepth=16",
				"--filename="+disk, "--size=2m", "--bsrange=4k-64k", "--rw=randwrite", "--loops=5", fmt.Sprint("--randseed=", seed),
				"--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0").CombinedOutput()
			assert.NoError(t, err, "%s", out)
			select {
			case <-stop:
				return
			default:
			}
		}
		t.Error("fio ran out of time")
	})
	for round := range rounds {
		before := writes()
		lab.Eventually(t, "fio to write", func() bool { return writes() > before+16 })
		f(round)
	}
}

func testSubsystemsComeAndGo(t *testing.T) {
	withoutModprobe(t)
	steady := openFile(t, lab.WriteFile(t, "steady", string(make([]byte, 2<<20))))
	srv, port := startServer(t, target.ServerConfig{})
	addVolume(t, srv, 0, steady, nil)
	c := connect(t, volumeNQN(0), port)
	id := read(c.dir, "cntlid")

	whileFioVerifies(t, c.disk(1), 3, func() uint64 { return steady.Stats().Writes }, func(round int) {
		want := random(byte(round), 64<<10)
		drive := openFile(t, lab.WriteFile(t, "brief", string(want)))
		nqn := addVolume(t, srv, 1+round, drive, nil).NQN()
		brief := connect(t, nqn, port, "nr_io_queues=1")
		requireData(t, brief.disk(1), want)
		if round%2 == 0 {
			brief.disconnect()
		}
		require.NoError(t, srv.RemoveSubsystem(t.Context(), nqn))
		require.NoError(t, drive.Close())
		_ = os.WriteFile(brief.dir+"/delete_controller", []byte("1"), 0) // unless it has gone
	})
	assert.Equal(t, id, read(c.dir, "cntlid"), "the steady volume had to reconnect")
	assert.Zero(t, srv.Stats().SoftwareCommands)
}

func testPathsSwap(t *testing.T) {
	withoutModprobe(t)
	drive := openFile(t, lab.WriteFile(t, "shared", string(make([]byte, 2<<20))))
	var servers [2]*target.Server
	var paths [2]*target.Subsystem
	var controllers [2]controller
	var ids [2]string
	for i, state := range []fabrics.ANAState{fabrics.ANAOptimized, fabrics.ANAInaccessible} {
		var port uint16
		first := uint16(1 + 1000*i)
		servers[i], port = startServer(t, target.ServerConfig{MinControllerID: first, MaxControllerID: first + 999})
		paths[i] = addVolume(t, servers[i], 0, drive, map[uint32]fabrics.ANAState{1: state})
		controllers[i] = connect(t, volumeNQN(0), port)
		ids[i] = read(controllers[i].dir, "cntlid")
	}
	awaitState := func(i int, state fabrics.ANAState) {
		lab.Eventually(t, fmt.Sprintf("Linux to see path %d as %v", i, state), func() bool {
			dirs, _ := filepath.Glob(controllers[i].dir + "/nvme*c*n1")
			return len(dirs) == 1 && read(dirs[0], "ana_state") == string(state)
		})
	}
	awaitState(0, fabrics.ANAOptimized)
	awaitState(1, fabrics.ANAInaccessible)
	assert.Regexp(t, `grpid\s+:\s+1\s+nnsids\s+:\s+1\s+chgcnt\s+:\s+0\s+state\s+:\s+inaccessible\s+nsid\s+:\s+1`,
		lab.Self(t).Run("nvme", "ana-log", controllers[1].device()))

	active := 0
	writes := func() uint64 { return servers[active].Stats().Offload.Writes }
	whileFioVerifies(t, controllers[0].disk(1), 4, writes, func(round int) {
		old := active
		active = 1 - old
		if round%2 == 1 {
			require.NoError(t, paths[old].SetANAState(t.Context(), 1, fabrics.ANAChange))
		}
		require.NoError(t, paths[old].SetANAState(t.Context(), 1, fabrics.ANAInaccessible))
		written := drive.Stats().Writes
		awaitState(old, fabrics.ANAInaccessible)
		assert.Equal(t, written, drive.Stats().Writes, "no path is accessible")
		require.NoError(t, paths[active].SetANAState(t.Context(), 1, fabrics.ANAOptimized))
		awaitState(active, fabrics.ANAOptimized)
	})
	t.Logf("commands answered with a path status: %d and %d", servers[0].Stats().SoftwareCommands, servers[1].Stats().SoftwareCommands)
	for i, c := range controllers {
		assert.Equal(t, ids[i], read(c.dir, "cntlid"), "path %d had to reconnect", i)
	}
}

func testDriveDiscard(t *testing.T) {
	withoutModprobe(t)
	drive := openDrive(t, metaDrive, vfio.Config{})
	srv, port := startServer(t, target.ServerConfig{})
	s, err := srv.AddSubsystem(target.SubsystemConfig{NQN: volumeNQN(0), AnyHost: true})
	require.NoError(t, err)
	require.NoError(t, s.AddNamespace(target.Namespace{ID: 1, Drive: drive, DriveID: 2}))
	disk, want := connect(t, s.NQN(), port).disk(1), random(1, 1<<20)
	f, b := direct(t, disk, len(want))
	copy(b, want)
	_, err = f.WriteAt(b, 0)
	require.NoError(t, err)
	require.NoError(t, f.Close())

	lab.Self(t).Run("blkdiscard", "--force", "--offset=128KiB", "--length=128KiB", disk)
	lab.Self(t).Run("nvme", "write-zeroes", disk, "--start-block=100", "--block-count=139") // more than its largest transfer
	clear(want[128<<10 : 256<<10])
	clear(want[100*4096 : 240*4096])
	requireData(t, disk, want)
	assert.EqualValues(t, 2, srv.Stats().SoftwareCommands)
}

// The device's sectors are larger than the namespace's blocks.
func testBlockDeviceDiscard(t *testing.T) {
	lab.Modprobe(t, "loop")
	want := random(1, 256<<10)
	h, file := lab.Self(t), lab.WriteFile(t, "backing", string(want))
	loop := strings.TrimSpace(h.Run("losetup", "--find", "--show", "--sector-size=4096", file))
	t.Cleanup(func() { h.Run("losetup", "--detach", loop) })
	_, io := inMemory(t, target.Config{}, nil, target.Namespace{ID: 1, Drive: openFile(t, loop)})

	sqe, ranges := nvme.Discard(1, nvme.Range{LBA: 7, Blocks: 130}, nvme.Range{LBA: 201, Blocks: 3})
	io.Must(sqe, ranges)
	clear(want[8*512 : 136*512])
	assert.EqualValues(t, 192<<10, allocated(t, file))
	for _, r := range [][2]int{{256, 16}, {301, 10}} {
		zeroes := offloadtest.Write(1, uint64(r[0]), r[1], nil)
		zeroes.SQE[0] = byte(nvme.OpWriteZeroes)
		require.Zero(t, io.Run(zeroes))
		clear(want[r[0]*512:][:r[1]*512])
	}
	require.Zero(t, io.Run(offloadtest.Flush(1)))
	got, err := os.ReadFile(file)
	require.NoError(t, err)
	assert.True(t, bytes.Equal(want, got))
}
