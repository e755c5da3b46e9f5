//go:build interop && linux

package verbs

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// BenchmarkRandomRead has fio read 4 KiB blocks at depth 32, through Linux's
// host and soft RoCE, from the software provider and from the kernel's
// nvmet-rdma in turn. Both serve the same file in memory. It reports medians.
// Run it with -benchtime 1x.
func BenchmarkRandomRead(b *testing.B) {
	const rounds = 9
	lab.Require(b, "fio")
	serve := lab.Build(b, "internal/interop/verbs/testdata/serve", "-tags", "ibverbs")
	if !lab.InGuest(b, lab.Guest{}) {
		return
	}
	lab.Veth(b, "d0", "192.0.2.1/24")
	lab.Self(b).Run("ip", "link", "set", "d0", "mtu", "9000")
	lab.SoftRoCE(b, "rxe0", "d0")
	lab.Modprobe(b, "nvme-rdma", "nvmet-rdma")
	medium := lab.WriteFile(b, "medium", strings.Repeat("x", 32<<20))

	const kernelNQN, ourNQN = "nqn.2026-01.org.example:kernel", "nqn.2026-01.org.example:provider"
	serveFromKernel(b, kernelNQN, "4420", medium)
	lab.Self(b).Start(serve, "rxe0", "192.0.2.1:4421", ourNQN, medium).Expect("ready")
	kernelDisk, ourDisk := connect(b, kernelNQN, "4420"), connect(b, ourNQN, "4421")

	var kernel, ours, ratios []float64
	for i := range rounds {
		kernel, ours = append(kernel, readIOPS(b, kernelDisk)), append(ours, readIOPS(b, ourDisk))
		ratios = append(ratios, ours[i]/kernel[i])
	}
	b.Logf("IOPS in each round: kernel %.0f, provider %.0f", kernel, ours)
	b.ReportMetric(0, "ns/op")
	for unit, values := range map[string][]float64{"kernel-IOPS": kernel, "provider-IOPS": ours, "ratio": ratios} {
		slices.Sort(values)
		b.ReportMetric(values[rounds/2], unit)
	}
}

func serveFromKernel(b testing.TB, nqn, port, file string) {
	lab.Configfs(b)
	const root = "/sys/kernel/config/nvmet/"
	subsystem := "subsystems/" + nqn
	for _, attr := range [][2]string{
		{subsystem + "/attr_allow_any_host", "1"},
		{subsystem + "/namespaces/1/device_path", file},
		{subsystem + "/namespaces/1/buffered_io", "1"},
		{subsystem + "/namespaces/1/enable", "1"},
		{"ports/1/addr_trtype", "rdma"},
		{"ports/1/addr_adrfam", "ipv4"},
		{"ports/1/addr_traddr", "192.0.2.1"},
		{"ports/1/addr_trsvcid", port},
	} {
		require.NoError(b, os.MkdirAll(filepath.Dir(root+attr[0]), 0o755))
		require.NoError(b, os.WriteFile(root+attr[0], []byte(attr[1]), 0))
	}
	require.NoError(b, os.Symlink(root+subsystem, root+"ports/1/subsystems/"+nqn))
}

// connect returns the block device of a subsystem's one namespace.
func connect(b testing.TB, nqn, port string) (disk string) {
	options := fmt.Sprintf("transport=rdma,traddr=192.0.2.1,trsvcid=%s,nqn=%s,keep_alive_tmo=120", port, nqn)
	require.NoError(b, os.WriteFile("/dev/nvme-fabrics", []byte(options), 0))
	lab.Eventually(b, "the disk of "+nqn, func() bool {
		dirs, _ := filepath.Glob("/sys/block/nvme*")
		return slices.ContainsFunc(dirs, func(dir string) bool {
			disk = "/dev/" + filepath.Base(dir)
			name, _ := os.ReadFile(dir + "/device/subsysnqn")
			_, err := os.Stat(disk)
			return err == nil && string(name) == nqn+"\n"
		})
	})
	return disk
}

func readIOPS(b testing.TB, disk string) float64 {
	out := lab.Self(b).Run("fio", "--name=read", "--filename="+disk, "--rw=randread", "--bs=4k", "--iodepth=32", "--direct=1",
		"--ioengine=libaio", "--time_based", "--runtime=2", "--gtod_reduce=1", "--thread", "--output-format=json")
	var report struct {
		Jobs []struct{ Read struct{ IOPS float64 } }
	}
	require.NoError(b, json.Unmarshal([]byte(out), &report), out)
	return report.Jobs[0].Read.IOPS
}
