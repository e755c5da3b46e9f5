//go:build interop && linux

package target

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// BenchmarkRandomReads compares the software provider with the kernel's
// nvmet-rdma: 4 KiB random reads at depth 32 over soft RoCE, from one file in
// memory, by one host. The two take turns, and the ratio is the median of the
// rounds' ratios. Allocations are those of the whole process.
//
//	go test -tags interop,ibverbs -run '^$' -bench RandomReads ./internal/interop/target
func BenchmarkRandomReads(b *testing.B) {
	const (
		size    = 64 << 20
		rounds  = 7
		seconds = 4
	)
	lab.Require(b, "fio", "rdma")
	if !lab.InGuest(b, lab.Guest{Kernel: lab.Linux61}) {
		return
	}
	startFabric(b)
	s := serveFile(b, size)
	require.NoError(b, os.WriteFile(s.file, random(1, size), 0o644))
	disks := []string{
		connect(b, subsystemNQN, s.port).disk(frontID),
		serveInKernel(b, s.file).disk(1),
	}

	args := []string{"--rw=randread", "--bs=4k", "--norandommap", "--time_based", "--ramp_time=1", fmt.Sprint("--runtime=", seconds)}
	for round := range rounds {
		for turn := range disks {
			who := (round + turn) % 2 // each goes first in turn
			args = append(args, fmt.Sprintf("--name=%d-%d", who, round), "--filename="+disks[who], "--stonewall")
		}
	}
	var before, after runtime.MemStats
	var report []fioJob
	for b.Loop() {
		runtime.ReadMemStats(&before)
		reads := s.Stats().Offload.Reads
		report = fio(b, args...)
		runtime.ReadMemStats(&after)
		b.ReportMetric(float64(after.Mallocs-before.Mallocs)/float64(s.Stats().Offload.Reads-reads), "allocs/read")
	}

	iops := make(map[string]float64)
	for _, job := range report {
		iops[job.Name] = job.Read.IOPS
	}
	var ours, kernel, ratios []float64
	for round := range rounds {
		o, k := iops[fmt.Sprint("0-", round)], iops[fmt.Sprint("1-", round)]
		require.Positive(b, min(o, k))
		ours, kernel, ratios = append(ours, o), append(kernel, k), append(ratios, o/k)
	}
	median := func(v []float64) float64 { return slices.Sorted(slices.Values(v))[len(v)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ours), "IOPS")
	b.ReportMetric(median(kernel), "kernel-IOPS")
	b.ReportMetric(median(ratios), "ratio")
	b.ReportMetric(slices.Min(ratios), "ratio-min")
	b.ReportMetric(slices.Max(ratios), "ratio-max")
}

// serveInKernel has nvmet-rdma serve a file as namespace 1, and connects to it.
func serveInKernel(t testing.TB, file string) controller {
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
	set(subsystem+"/namespaces/1", "device_path", file, "buffered_io", "1", "enable", "1")
	set(root+"/ports/1", "addr_trtype", "rdma", "addr_adrfam", "ipv4", "addr_traddr", targetIP, "addr_trsvcid", fmt.Sprint(fabrics.IOPort))
	require.NoError(t, os.Symlink(subsystem, root+"/ports/1/subsystems/"+string(nqn)))
	return connect(t, nqn, fabrics.IOPort)
}
