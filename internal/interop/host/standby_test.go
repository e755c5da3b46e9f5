//go:build interop && linux

package host_test

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
)

// The host keeps writing while etcd is away, the CDC's leader is killed and a standby takes over.
func testTakeover(t *testing.T, r *rig) {
	v := r.volume("ok-vol", tcpPort)
	// The host cannot reach the DDC, and so learns only from the CDC.
	r.Sh(`nft "table inet lab { chain in { type filter hook input priority 0; tcp dport 8010 drop; }; }"`)
	t.Cleanup(func() { r.Run("nft", "delete", "table", "inet", "lab") })
	etcd := peer.StartEtcd(t, r.peer)
	member := func(name, port string) *lab.Process {
		return r.peer.Start(example(t, "standby"), "-iface", "eth0", "-etcd", etcd.URL, "-host", name, "-port", port, "-start-hold", "0",
			"-timeout", "12s") // An emulated etcd can stall for longer than the default.
	}
	first := member("first", "8009")
	first.Expect("^active")
	r.startDDC("-register", "push", "-port", "8010")
	host := r.startHost()
	v.await("tcp")
	second := member("second", "8011")
	second.Expect("standing by")
	check, before := v.load(), v.connections()

	etcd.Signal(syscall.SIGSTOP)
	first.Expect("^no longer active")
	check()
	first.Kill()
	etcd.Signal(syscall.SIGCONT)
	second.Expect("^active")
	r.volume("ok-later", tcpPort).await("tcp") // The DDC and the host have followed.
	check()
	require.Equal(t, before, v.connections())
	host.Kill() // It would reconnect what the clean-up disconnects.
}
