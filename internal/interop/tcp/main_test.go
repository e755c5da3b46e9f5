//go:build interop && linux

package tcp

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

// TestLinux holds everything that needs the kernel, for one boot.
func TestLinux(t *testing.T) {
	lab.Require(t, "nvme")
	if !lab.InGuest(t, lab.Guest{Kernel: lab.Linux61}) {
		return
	}
	loadModules(t)
	t.Run("target", testKernelTarget)
	t.Run("host of CDC", func(t *testing.T) { testKernelHost(t, startCDC(t)) })
	t.Run("host of DDC", func(t *testing.T) { testKernelHost(t, startDDC(t)) })
	t.Run("zoned host", testZonedHost)
}

func loadModules(t testing.TB) {
	lab.Modprobe(t, "crc32c_generic", "nvme-tcp", "nvmet-tcp")
	lab.Configfs(t)
}

var (
	localhost = netip.MustParseAddr("127.0.0.1")
	linuxHost = fabrics.NewHost()
)

func volumes(n int) []fabrics.Entry {
	entries := make([]fabrics.Entry, n)
	for i := range entries {
		entries[i] = fabrics.Entry{
			NQN:       fabrics.NQN(fmt.Sprintf("nqn.2026-01.org.example:vol%d", i)),
			Transport: fabrics.TCP,
			Addr:      netip.MustParseAddrPort("192.0.2.7:4420"),
			PortID:    uint16(i),
		}
	}
	return entries
}

func listen(t testing.TB) (net.Listener, netip.AddrPort) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	return l, l.Addr().(*net.TCPAddr).AddrPort()
}

// serve starts a bare server.
func serve(t testing.TB, cfg nvmetcp.ServerConfig, entries []fabrics.Entry) (*nvmetcp.Server, netip.AddrPort) {
	s, err := nvmetcp.NewServer(cfg)
	require.NoError(t, err)
	require.NoError(t, s.SetEntries(entries))
	l, addr := listen(t)
	go func() { _ = s.Serve(l) }()
	t.Cleanup(func() { s.Close() })
	return s, addr
}

func dial(t testing.TB, addr netip.AddrPort, cfg nvmetcp.ClientConfig) *nvmetcp.Client {
	cfg.Timeout = lab.Patience
	c, err := nvmetcp.Dial(t.Context(), addr, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func awaitChange(t *testing.T, c *nvmetcp.Client) {
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	for e, err := range c.Watch(ctx) {
		require.NoError(t, err)
		if e.Kind == nvmetcp.LogChanged {
			return
		}
	}
	t.Fatal("no change event")
}
