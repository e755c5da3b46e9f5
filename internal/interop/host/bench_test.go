//go:build interop && linux

package host_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// BenchmarkZeroTouch measures from starting "ddc -nvmet" to a block device on a
// running "host", and that program's peak resident memory. Each round has a new
// volume and a new instance name, so that the DDC probes and no cache helps.
//
//	go test -tags interop -run '^$' -bench ZeroTouch -benchtime 10x ./internal/interop/host
func BenchmarkZeroTouch(b *testing.B) {
	example(b, "ddc")
	example(b, "host")
	if !lab.InGuest(b, lab.Guest{Kernel: lab.Linux61}) {
		return
	}
	r := newRig(b)
	var listed, times []float64
	var peakKiB int
	for round := 0; b.Loop(); round++ {
		v := r.volume(fmt.Sprint("ok-", round), tcpPort)
		host := r.startHost()
		host.Expect("^host ")
		time.Sleep(2 * time.Second) // Its first queries pass unanswered.

		start := time.Now()
		ddc := r.startDDC("-name", fmt.Sprint("array-", round))
		host.Expect(v.line("path added", ""))
		listed = append(listed, time.Since(start).Seconds())
		host.Expect(v.line("connection (added|updated)", "/dev/nvme"))
		times = append(times, time.Since(start).Seconds())

		v.await("tcp")
		peakKiB = max(peakKiB, peakResidentKiB(b, host))
		host.Stop()
		ddc.Stop()
		v.disconnect()
		require.NoError(b, r.target.Withdraw(tcpPort, v.nqn))
	}
	slices.Sort(listed)
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[len(times)/2], "median-s")
	b.ReportMetric(listed[len(listed)/2], "median-listed-s") // the part before the kernel connects
	b.ReportMetric(times[len(times)-1], "max-s")
	b.ReportMetric(float64(peakKiB)/1024, "host-MiB")
}

func peakResidentKiB(t testing.TB, p *lab.Process) (kib int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	require.NoError(t, err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &kib)
	require.NoError(t, err)
	return kib
}
