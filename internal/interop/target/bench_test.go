//go:build interop && linux

package target

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// BenchmarkAgainstKernel compares the software provider with the kernel's
// nvmet-rdma, over soft RoCE. Both serve the same file on tmpfs through the page
// cache, to one Linux host that has the same queues to each, and both take 4 KiB
// of data in a capsule. The two take turns, and a ratio is the median of the
// rounds' ratios. The counts for each I/O are those of the whole process, so
// they include the few hundred allocations that running fio takes.
//
// The software drive writes to tmpfs without a worker, so the last workloads write
// to a file on ext4, on a RAM disk. No workload flushes. The CPU time of the two
// targets is not compared, and the software provider spends some on polling.
//
//	go test -tags interop,ibverbs -run NONE -bench AgainstKernel -benchtime 1x ./internal/interop/target
func BenchmarkAgainstKernel(b *testing.B) {
	const size = 64 << 20
	lab.Require(b, "fio", "mkfs.ext4", "nvme", "rdma")
	if !lab.InGuest(b, lab.Guest{Kernel: lab.Linux61}) {
		return
	}
	startFabric(b)
	s := serveFile(b, size)
	require.NoError(b, os.WriteFile(s.file, random(1, size), 0o644))
	const ext4ID = 8
	onExt4 := filepath.Join(mountExt4(b, 2*size), "disk")
	require.NoError(b, os.WriteFile(onExt4, random(2, size), 0o644))
	drive, err := softdrive.Open(onExt4, softdrive.Config{})
	require.NoError(b, err)
	defer drive.Close()
	require.NoError(b, s.AddNamespace(target.Namespace{ID: ext4ID, Drive: drive, DriveID: 1}))
	defer func() { require.NoError(b, s.RemoveNamespace(b.Context(), ext4ID)) }()

	ours, kernel := connect(b, subsystemNQN, s.port), serveInKernel(b, s.file, onExt4)
	require.Equal(b, kernel.settings(), ours.settings())
	tmpfs, ext4 := [2]string{ours.disk(frontID), kernel.disk(1)}, [2]string{ours.disk(ext4ID), kernel.disk(2)}
	for _, w := range []workload{
		{"tmpfs", tmpfs, "randread", "4k", 1}, {"tmpfs", tmpfs, "randread", "4k", 32},
		{"tmpfs", tmpfs, "randwrite", "4k", 1}, {"tmpfs", tmpfs, "randwrite", "4k", 32},
		{"tmpfs", tmpfs, "read", "128k", 8}, {"tmpfs", tmpfs, "write", "128k", 8},
		{"ext4", ext4, "randwrite", "4k", 1}, {"ext4", ext4, "randwrite", "4k", 32},
	} {
		b.Run(fmt.Sprintf("%s-%s-%s-depth%d", w.medium, w.pattern, w.size, w.depth), func(b *testing.B) { w.compare(b, s) })
	}
	b.Run("idle", func(b *testing.B) {
		const period = 5 * time.Second
		for b.Loop() {
			before := s.usage(b)
			time.Sleep(period)
			after := s.usage(b)
			b.ReportMetric(100*(after.cpu-before.cpu).Seconds()/period.Seconds(), "%CPU")
			b.ReportMetric(float64(after.wakeups-before.wakeups)/period.Seconds(), "wakeups/s")
		}
		b.ReportMetric(0, "ns/op")
	})
}

// A workload is a job in fio's terms, on two disks that hold one file.
type workload struct {
	medium        string
	disks         [2]string // the target's, and the kernel's
	pattern, size string
	depth         int
}

func (w workload) compare(b *testing.B, s fileTarget) {
	const rounds = 13
	args := []string{
		"--rw=" + w.pattern, "--bs=" + w.size, fmt.Sprint("--iodepth=", w.depth),
		"--norandommap", "--gtod_reduce=1", "--disk_util=0", "--time_based", "--runtime=400ms",
	}
	side := func(job int) int { return (job + job/2) % 2 } // each goes first in turn
	for job := range 2 * rounds {
		args = append(args, fmt.Sprint("--name=", job), "--filename="+w.disks[side(job)], "--stonewall")
	}
	for b.Loop() {
		before := s.usage(b)
		report := fio(b, args...)
		after := s.usage(b)
		require.Len(b, report, 2*rounds)

		var iops [2][]float64
		for job, r := range report {
			require.Positive(b, r.Read.IOPS+r.Write.IOPS)
			iops[side(job)] = append(iops[side(job)], r.Read.IOPS+r.Write.IOPS)
		}
		var ratios []float64
		for round := range rounds {
			ratios = append(ratios, iops[0][round]/iops[1][round])
		}
		quartile := func(v []float64, q int) float64 { return slices.Sorted(slices.Values(v))[(rounds-1)*q/4] }
		b.ReportMetric(quartile(iops[0], 2), "IOPS")
		b.ReportMetric(quartile(iops[1], 2), "kernel-IOPS")
		b.ReportMetric(quartile(ratios, 2), "ratio")
		b.ReportMetric(quartile(ratios, 1), "ratio-q1")
		b.ReportMetric(quartile(ratios, 3), "ratio-q3")

		ios := float64(after.ios - before.ios)
		b.ReportMetric(float64(after.allocs-before.allocs)/ios, "allocs/IO")
		b.ReportMetric(float64(after.cgoCalls-before.cgoCalls)/ios, "cgo/IO")
		b.ReportMetric(float64(after.wakeups-before.wakeups)/ios, "wakeups/IO")
	}
	b.ReportMetric(0, "ns/op")
}

// A usage is what the target's process has done so far.
type usage struct {
	ios, allocs       uint64
	cgoCalls, wakeups int64
	cpu               time.Duration
}

func (s fileTarget) usage(b *testing.B) usage {
	var mem runtime.MemStats
	runtime.ReadMemStats(&mem)
	var self unix.Rusage
	require.NoError(b, unix.Getrusage(unix.RUSAGE_SELF, &self))
	stats := s.Stats().Offload
	return usage{
		ios: stats.Reads + stats.Writes, allocs: mem.Mallocs,
		cgoCalls: runtime.NumCgoCall(), wakeups: self.Nvcsw,
		cpu: time.Duration(self.Utime.Nano() + self.Stime.Nano()),
	}
}

// settings holds what must be equal for a comparison to be fair.
type settings struct {
	Queues, Depth string
	IOCCSZ        int
}

func (c controller) settings() settings {
	s := settings{Queues: read(c.dir, "queue_count"), Depth: read(c.dir, "sqsize")}
	require.NoError(c.t, json.Unmarshal([]byte(lab.Self(c.t).Run("nvme", "id-ctrl", "-o", "json", c.device())), &s))
	require.NotZero(c.t, s.IOCCSZ)
	return s
}

// mountExt4 returns a directory on a new file system of the given size.
func mountExt4(t testing.TB, size int) string {
	const disk = "/dev/ram0"
	h, dir := lab.Self(t), t.TempDir()
	lab.Modprobe(t, "ext4", "crc32c_generic")
	h.Run("modprobe", "brd", "rd_nr=1", fmt.Sprint("rd_size=", size>>10))
	h.Run("mkfs.ext4", "-q", "-b", "4096", disk)
	require.NoError(t, unix.Mount(disk, dir, "ext4", 0, ""))
	t.Cleanup(func() { require.NoError(t, unix.Unmount(dir, unix.MNT_DETACH)) }) // the kernel's target keeps its file
	return dir
}

// serveInKernel has nvmet-rdma serve files as namespaces 1, 2 and so on, and
// connects to it.
func serveInKernel(t testing.TB, files ...string) controller {
	const (
		root             = "/sys/kernel/config/nvmet"
		nqn  fabrics.NQN = "nqn.2026-01.org.example:kernel"
	)
	lab.Configfs(t)
	lab.Modprobe(t, "nvmet-rdma")
	set := func(dir string, attributes ...string) {
		require.NoError(t, os.Mkdir(dir, 0o755))
		for pair := range slices.Chunk(attributes, 2) {
			write(t, filepath.Join(dir, pair[0]), pair[1])
		}
	}
	subsystem := filepath.Join(root, "subsystems", string(nqn))
	set(subsystem, "attr_allow_any_host", "1")
	// Through the page cache, as the software drive reads.
	for i, file := range files {
		set(fmt.Sprint(subsystem, "/namespaces/", i+1), "device_path", file, "buffered_io", "1", "enable", "1")
	}
	set(root+"/ports/1", "addr_trtype", "rdma", "addr_adrfam", "ipv4", "addr_traddr", targetIP, "addr_trsvcid", fmt.Sprint(fabrics.IOPort))
	require.NoError(t, os.Symlink(subsystem, root+"/ports/1/subsystems/"+string(nqn)))
	return connect(t, nqn, fabrics.IOPort)
}
