//go:build interop && linux

package host_test

import (
	"os"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func example(t testing.TB, name string) string { return lab.Build(t, "examples/"+name) }

func (r *rig) startDDC(args ...string) *lab.Process {
	return r.Start(example(r.t, "ddc"), append([]string{"-iface", link, "-nvmet"}, args...)...)
}

func (r *rig) startCDC(args ...string) *lab.Process {
	return r.peer.Start(example(r.t, "cdc"), append([]string{"-iface", "eth0"}, args...)...)
}

func (r *rig) startHost(args ...string) *lab.Process {
	return r.Start(example(r.t, "host"), append([]string{"-iface", link, "-hostnqn", string(me.NQN), "-allow", prefix + "ok-*"}, args...)...)
}

// printed waits until p has printed all the lines, in any order.
func printed(t testing.TB, p *lab.Process, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		re := regexp.MustCompile("(?m)" + pattern)
		lab.Eventually(t, pattern, func() bool { return re.MatchString(p.Output()) })
	}
}

// load reads and writes v's device; see repeat.
func (v volume) load() (check func()) {
	device := v.device()
	return v.repeat(func(n int64) error { return v.roundTrip(device, n%32<<15) })
}

// repeat does I/O on v until the test ends. The function that it returns waits
// for three more round trips, and fails the test if any so far has failed.
func (v volume) repeat(trip func(n int64) error) (check func()) {
	var trips atomic.Int64
	var failure atomic.Pointer[error]
	ctx, done := v.t.Context(), make(chan struct{})
	go func() {
		defer close(done)
		for ctx.Err() == nil {
			if err := trip(trips.Add(1)); err != nil {
				failure.Store(&err)
				return
			}
			time.Sleep(100 * time.Millisecond) // Leave the emulated processors some time.
		}
	}()
	v.t.Cleanup(func() { <-done })
	return func() {
		v.t.Helper()
		goal := trips.Load() + 3
		lab.Eventually(v.t, "I/O to go on", func() bool { return trips.Load() > goal || failure.Load() != nil })
		if err := failure.Load(); err != nil {
			v.t.Fatalf("I/O on %s failed: %v", v.nqn, *err)
		}
	}
}

func testNotRoot(t *testing.T, r *rig) {
	v := r.volume("ok-vol", tcpPort)
	program, err := os.ReadFile(example(t, "host"))
	require.NoError(t, err)
	require.NoError(t, os.WriteFile("/run/host", program, 0o755))
	args := []string{"--reuid=65534", "--regid=65534", "--clear-groups", "/run/host", "-no-mdns", "-static", "192.0.2.1:4420", "-allow", "*"}

	out, code := r.Try("setpriv", args...)
	require.Equal(t, 1, code, out)
	require.Contains(t, out, "run as root")

	p := r.Start("setpriv", append(args, "-dry-run")...)
	p.Expect(v.line("path added", ": allowed"))
	require.Zero(t, p.Stop())
	require.Empty(t, v.connections())
}

func testDirect(t *testing.T, r *rig) {
	tcp, roce := r.volume("ok-tcp", tcpPort), r.volume("ok-roce", rocePort)
	mine := r.volumeFor([]fabrics.NQN{me.NQN}, "ok-mine", tcpPort)
	hidden := r.volumeFor([]fabrics.NQN{prefix + "other-host"}, "ok-hidden", tcpPort)
	foreign := r.volume("foreign", tcpPort)
	host, ddc := r.startHost(), r.startDDC()
	tcp.await("tcp")
	roce.await("rdma")
	mine.await("tcp")
	printed(t, host, tcp.line("connection (added|updated)", tcp.device()), foreign.line("path added", "not allowed"))

	multipath := r.volume("ok-later", tcpPort, rocePort)
	multipath.await("rdma", "tcp")
	require.Empty(t, foreign.connections())
	require.NotContains(t, host.Output(), hidden.nqn)

	before := tcp.connections()
	require.Zero(t, ddc.Stop())
	printed(t, host, tcp.line("path updated", `stale.*\(withdrawn\)`))
	require.Zero(t, host.Stop())
	require.Equal(t, before, tcp.connections())
	tcp.await("tcp")
}

func testThroughCDC(t *testing.T, r *rig) {
	tcp, roce, foreign := r.volume("ok-tcp", tcpPort), r.volume("ok-roce", rocePort), r.volume("foreign", tcpPort)
	private := r.volumeFor([]fabrics.NQN{me.NQN}, "ok-private", tcpPort)
	// The DDC may advertise itself while it sees no CDC. A filter keeps the host
	// from it, so that all that the host learns comes from the CDC.
	r.Sh(`nft "table inet lab { chain in { type filter hook input priority 0; tcp dport 8010 drop; }; }"`)
	t.Cleanup(func() { r.Run("nft", "delete", "table", "inet", "lab") })
	startDDC := func() *lab.Process { return r.startDDC("-register", "push", "-port", "8010") }
	cdc, ddc, host := r.startCDC(), startDDC(), r.startHost()
	tcp.await("tcp")
	roce.await("rdma")
	loads := []func(){tcp.load(), roce.load()}
	connections := func() []string { return append(tcp.connections(), roce.connections()...) }
	before := connections()

	// Each program is killed in turn. A new volume then shows that all is well
	// again, from the target to the host.
	for _, step := range []struct {
		name    string
		process **lab.Process
		start   func() *lab.Process
	}{
		{"ddc", &ddc, startDDC},
		{"cdc", &cdc, func() *lab.Process { return r.startCDC() }},
		{"host", &host, func() *lab.Process { return r.startHost() }},
	} {
		(*step.process).Kill()
		for _, check := range loads {
			check()
		}
		later := r.volume("ok-after-"+step.name, tcpPort)
		start := time.Now()
		*step.process = step.start()
		later.await("tcp")
		t.Logf("a new volume came %v after restarting the %s", time.Since(start).Round(time.Millisecond), step.name)
		for _, check := range loads {
			check()
		}
		require.Equal(t, before, connections(), "after restarting the %s", step.name)
	}
	printed(t, host, tcp.line("connection added", "adopted"), roce.line("connection added", "adopted"), foreign.line("path added", "not allowed"))
	require.Empty(t, foreign.connections())
	require.Empty(t, private.connections(), "a restricted volume is not handed to the CDC")
	host.Kill() // It would reconnect what the clean-up disconnects.
}

// The kernel target is the discovery controller here, and ddc only advertises.
func testDiscoveryOverRoCE(t *testing.T, r *rig) {
	first := r.volume("ok-first", rocePort)
	r.startDDC("-transport", "roce", "-port", "4420")
	host := r.startHost()
	first.await("rdma")
	require.Len(t, controllers(fabrics.DiscoveryNQN), 1)

	host.Kill()
	host = r.startHost()
	host.Expect(first.line("connection added", "adopted"))
	require.Len(t, controllers(fabrics.DiscoveryNQN), 1)

	// It replaces a discovery connection that goes, and removes its own.
	volume{rig: r, nqn: fabrics.DiscoveryNQN}.disconnect()
	host.Expect(first.line("path updated", "stale"))
	host.Expect(first.line("path updated", "allowed, from"))
	require.Zero(t, host.Stop())
	require.Empty(t, controllers(fabrics.DiscoveryNQN))
}
