//go:build interop && linux

package host_test

import (
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// forward stands in for a target's port on h, since the kernel's listens only in
// the first network namespace. It counts the connections that it passes on.
func forward(t *testing.T, h *lab.Host, from, to string) *atomic.Int32 {
	var l net.Listener
	var err error
	h.Do(func() { l, err = net.Listen("tcp", from) })
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	var count atomic.Int32
	pipe := func(dst, src net.Conn) {
		_, _ = io.Copy(dst, src)
		dst.Close()
	}
	go func() {
		for {
			near, err := l.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", to); err == nil {
				count.Add(1)
				go pipe(near, far)
				go pipe(far, near)
			}
		}
	}()
	return &count
}

// Two fabrics have the same subnet, and the array the same address on each.
func testSharedSubnet(t *testing.T, r *rig) {
	const port = "198.51.100.7:4420"
	var passed []*atomic.Int32
	var sides []*lab.Host
	for name, addr := range map[string]string{"fa": "198.51.100.1/24", "fb": "198.51.100.2/24"} {
		side := lab.NewHost(t, name)
		lab.Wire(r.Link(name, addr), side.Link("eth0", "198.51.100.7/24"))
		sides, passed = append(sides, side), append(passed, forward(t, side, port, "127.0.0.1:4420"))
	}
	v := r.volume("ok-twin", tcpPort)
	for _, side := range sides {
		side.Start(example(t, "ddc"), "-iface", "eth0", "-subsystem", string(v.nqn)+"@"+port)
	}
	host := r.startHost("-iface", "fa", "-iface", "fb", "-io-queues", "1")
	v.await("tcp", "tcp")
	printed(t, host, v.line("connection (added|updated)", `on "fa"`), v.line("connection (added|updated)", `on "fb"`))
	require.False(t, slices.ContainsFunc(passed, func(n *atomic.Int32) bool { return n.Load() != 2 }), "an admin and an I/O queue through each")
	require.Zero(t, host.Stop())

	before := v.connections()
	host = r.startHost("-iface", "fa", "-iface", "fb")
	printed(t, host, v.line("connection added", `on "fa".*adopted`), v.line("connection added", `on "fb".*adopted`))
	require.Equal(t, before, v.connections())
}
