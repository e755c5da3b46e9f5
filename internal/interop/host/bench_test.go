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
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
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

// BenchmarkAttach connects 50 subsystems, one after another: with the package, with
// the example, and with "nvme connect", which does not wait for the device. It also
// measures what a dead portal in first place adds to one attach, at most.
//
//	go test -tags interop -run '^$' -bench Attach -benchtime 1x ./internal/interop/host
func BenchmarkAttach(b *testing.B) {
	program := example(b, "attach")
	if !lab.InGuest(b, lab.Guest{Kernel: lab.Linux61}) {
		return
	}
	r := newRig(b)
	var volumes []volume
	for i := range 50 {
		volumes = append(volumes, r.volume(fmt.Sprint("bench-", i), tcpPort))
	}
	// The kernel runs modprobe for every connection, which is slow under emulation.
	require.NoError(b, os.WriteFile("/proc/sys/kernel/modprobe", []byte("\n"), 0))
	measure := func(volumes []volume, connect func(volume)) float64 {
		start := time.Now()
		for _, v := range volumes {
			connect(v)
		}
		took := time.Since(start).Seconds()
		for _, v := range volumes {
			require.NoError(b, host.Detach(b.Context(), host.DetachConfig{NQN: v.nqn}))
		}
		return took
	}
	attach := func(portals ...string) func(volume) {
		return func(v volume) {
			cfg := v.at(portals...)
			cfg.MinPaths = 1
			v.attach(cfg)
		}
	}
	ways := map[string]func(volume){
		"package-s":      attach(livePortal),
		"example-s":      func(v volume) { r.Run(program, v.attachArgs(livePortal)...) },
		"nvme-connect-s": func(v volume) { r.cli("connect", "-n", string(v.nqn)) },
	}
	times, extra := make(map[string][]float64), 0.0
	for b.Loop() {
		for unit, connect := range ways {
			measure(volumes[:1], connect) // to fill the caches
			times[unit] = append(times[unit], measure(volumes, connect))
		}
		for range 5 {
			extra = max(extra, measure(volumes[:1], attach(r.deadPortal(), livePortal))-measure(volumes[:1], attach(livePortal)))
		}
	}
	b.ReportMetric(0, "ns/op")
	for unit, all := range times {
		slices.Sort(all)
		b.ReportMetric(all[len(all)/2], unit)
	}
	b.ReportMetric(extra, "dead-portal-s")
}
