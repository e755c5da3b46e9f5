//go:build unix

package unicast

import (
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkTenTimesTheServices reports what 1,000 services cost in terms of 100.
// The processor time includes that of the fake server.
func BenchmarkTenTimesTheServices(b *testing.B) {
	for _, hosts := range []string{"one host", "own hosts"} {
		b.Run(hosts, func(b *testing.B) {
			var cpu, bytes [2]float64
			for b.Loop() {
				for i, n := range []int{100, 1000} {
					runs := 1000 / n // so that both sizes are timed for as long
					runtime.GC()
					began := cpuTime(b)
					for range runs {
						bytes[i] += float64(lifeOfServices(b, n, hosts == "own hosts")) / float64(runs)
					}
					cpu[i] += (cpuTime(b) - began).Seconds() / float64(runs)
				}
			}
			b.ReportMetric(cpu[1]/cpu[0], "x-cpu")
			b.ReportMetric(bytes[1]/bytes[0], "x-bytes")
			b.ReportMetric(cpu[1]/float64(b.N)*1e3, "cpu-ms/1000")
			b.ReportMetric(bytes[1]/float64(b.N)/1e6, "MB/1000")
		})
	}
}
