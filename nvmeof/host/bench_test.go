package host

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// BenchmarkPathHeap measures what a view holds for each of 10,000 paths with names
// of the greatest length.
func BenchmarkPathHeap(b *testing.B) {
	entries := make([]fabrics.Entry, 10_000)
	for i := range entries {
		entries[i] = volume(fabrics.NQN(fmt.Sprintf("%0*d", fabrics.MaxNQNLen, i)), port1)
	}
	server, err := nvmetcp.NewServer(nvmetcp.ServerConfig{})
	require.NoError(b, err)
	defer server.Close()
	require.NoError(b, server.SetEntries(entries))
	tcp := testnet.New()
	l := tcp.Listen(ddcA)[0]
	go func() { _ = server.Serve(l) }()

	fill := func() *View {
		v, err := Start(b.Context(), Config{Host: me, Static: static(ddcA), DialContext: tcp.Dialer("192.0.2.100")})
		require.NoError(b, err)
		left := len(entries)
		for _, err := range v.Watch(b.Context()) {
			require.NoError(b, err)
			if left--; left == 0 {
				break
			}
		}
		return v
	}
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	defer fill().Close() // so that the server has encoded its log
	for b.Loop() {
		before := heap()
		v := fill()
		b.ReportMetric((heap()-before)/float64(len(entries)), "B/path")
		v.Close()
	}
}
