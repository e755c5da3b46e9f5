//go:build interop && linux

package tcp

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// BenchmarkDiscover has nvme-cli read 1,000 entries from the kernel's target
// and from our server in turn. It reports the median times and their ratio,
// ours to the kernel's. Leave -benchtime alone: given a count, package testing
// calls it twice, and each call boots a guest.
func BenchmarkDiscover(b *testing.B) {
	const rounds = 5
	lab.Require(b, "nvme")
	if !lab.InGuest(b, lab.Guest{Kernel: lab.Linux61}) {
		return
	}
	start := time.Now()
	loadModules(b)
	entries := volumes(1000)
	kernelTarget(b)(entries[1:]...) // it lists itself too
	_, addr := serve(b, nvmetcp.ServerConfig{}, entries)

	file := filepath.Join(b.TempDir(), "log") // printing it would take longer than reading it
	read := func(addr netip.AddrPort) time.Duration {
		start := time.Now()
		lab.Self(b).Run("nvme", discoverArgs(addr, "--raw="+file)...)
		took := time.Since(start)
		info, err := os.Stat(file)
		require.NoError(b, err)
		require.EqualValues(b, 1024*(1+len(entries)), info.Size())
		require.NoError(b, os.Remove(file))
		return took
	}
	read(addr) // brings nvme-cli into the guest's page cache
	setUp := time.Since(start)

	var kernel, ours []time.Duration
	for b.Loop() {
		for range rounds {
			kernel, ours = append(kernel, read(targetAddr)), append(ours, read(addr))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(setUp.Seconds(), "setup-s")
	b.ReportMetric(median(kernel).Seconds()*1000, "kernel-ms")
	b.ReportMetric(median(ours).Seconds()*1000, "nvmfkit-ms")
	b.ReportMetric(median(ours).Seconds()/median(kernel).Seconds(), "nvmfkit/kernel")
}

func median(d []time.Duration) time.Duration {
	slices.Sort(d)
	return (d[(len(d)-1)/2] + d[len(d)/2]) / 2
}
