package nvmetcp

import (
	"context"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const manyHosts, manyEntries = 1000, 10_000

func TestThousandHostsHearOfAChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		entries := volumes(manyEntries)
		r := newRig(t, ServerConfig{}, entries[1:]...)
		clients := make([]*Client, manyHosts)
		for i := range clients {
			clients[i] = r.dial(ClientConfig{})
		}
		time.Sleep(40 * time.Second) // longer than the keep alive timeout

		require.NoError(t, r.SetEntries(entries))
		synctest.Wait()
		for _, c := range clients {
			require.Equal(t, eventCounts{logNotice: 1}, c.changes.heard())
		}
		assert.Equal(t, ServerStats{Conns: manyHosts, Accepted: manyHosts, Events: manyHosts}, r.Stats())
		assert.True(t, slices.EqualFunc(entries, entriesOf(t, clients[manyHosts-1], LogOptions{}), fabrics.Entry.Equal))
	})
}

// loopback returns a server on a real socket, and its address.
func loopback(b *testing.B, cfg ServerConfig, entries []fabrics.Entry) (*Server, netip.AddrPort) {
	s, err := NewServer(cfg)
	require.NoError(b, err)
	require.NoError(b, s.SetEntries(entries))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(b, err)
	go func() { _ = s.Serve(l) }()
	b.Cleanup(func() { s.Close() })
	return s, addrPort(l.Addr())
}

func dialLoopback(b *testing.B, addr netip.AddrPort) *Client {
	c, err := Dial(b.Context(), addr, ClientConfig{})
	require.NoError(b, err)
	b.Cleanup(func() { c.Close() })
	return c
}

// BenchmarkNotify measures from the start of SetEntries, with 10,000 entries,
// until the last of 1,000 clients in this process has seen the event.
func BenchmarkNotify(b *testing.B) {
	entries := volumes(manyEntries)
	s, addr := loopback(b, ServerConfig{}, entries)
	var heard, watchers sync.WaitGroup
	defer watchers.Wait()
	ctx, cancel := context.WithCancel(b.Context())
	defer cancel()
	clients := make([]*Client, manyHosts)
	for i := range clients {
		clients[i] = dialLoopback(b, addr)
		watchers.Go(func() {
			for _, err := range clients[i].Watch(ctx) {
				assert.NoError(b, err)
				heard.Done()
			}
		})
	}
	var worst time.Duration
	for b.Loop() {
		entries[0].PortID++
		heard.Add(manyHosts)
		start := time.Now()
		require.NoError(b, s.SetEntries(entries))
		heard.Wait()
		worst = max(worst, time.Since(start))

		b.StopTimer()
		for _, c := range clients {
			require.NoError(b, c.current.Load().getLog(ctx, nvme.GetLog{ID: nvme.LogDiscovery, Len: 8}, make([]byte, 8)))
		}
		b.StartTimer()
	}
	b.ReportMetric(worst.Seconds()*1000, "worst-ms")
}

// persistentHost connects a bare socket to addr and leaves it waiting for an
// event.
func persistentHost(b *testing.B, addr netip.AddrPort) puppet {
	conn, err := net.Dial("tcp", addr.String())
	require.NoError(b, err)
	h, request := puppet{newStream(conn, false, time.Hour), b}, nvme.NewSQE(nvme.OpAsyncEvent)
	_, err = h.initiate(framing{}, 0)
	require.NoError(b, err)
	h.ok(connectSQE(time.Hour), connectData())
	h.ok(nvme.PropertySet(nvme.PropCC, 1), nil)
	h.ok(withData(nvme.Identify(nvme.CNSController, 0), nvme.SGLTransport, nvme.IdentifySize), nil)
	h.put(pduCommand, 0, request[:], nil)
	return h
}

// BenchmarkNotifySockets is BenchmarkNotify with the hosts' share cut to one
// read each, as when they run on other machines.
func BenchmarkNotifySockets(b *testing.B) {
	entries := volumes(manyEntries)
	s, addr := loopback(b, ServerConfig{}, entries)
	hosts := make([]puppet, manyHosts)
	for i := range hosts {
		hosts[i] = persistentHost(b, addr)
		defer hosts[i].conn.Close()
	}
	request, read := nvme.NewSQE(nvme.OpAsyncEvent), getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 8})
	var worst time.Duration
	for b.Loop() {
		entries[0].PortID++
		start := time.Now()
		require.NoError(b, s.SetEntries(entries))
		for _, h := range hosts {
			p, err := h.next(pduResponse)
			if err != nil || nvme.Event(le.Uint32(p.header[commonLen:])) != nvme.EventDiscovery {
				b.Fatalf("got %x, %v", p.header, err)
			}
		}
		worst = max(worst, time.Since(start))

		b.StopTimer()
		for _, h := range hosts {
			h.put(pduCommand, 0, request[:], nil)
			h.ok(read, nil)
		}
		b.StartTimer()
	}
	b.ReportMetric(worst.Seconds()*1000, "worst-ms")
}

// BenchmarkIdleConn measures the heap and stack that the server holds for a
// persistent host that has read a filtered log of 10,000 entries.
func BenchmarkIdleConn(b *testing.B) {
	inUse := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // empties the pools
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc + m.StackInuse)
	}
	_, addr := loopback(b, ServerConfig{Filter: func(Peer, LogOptions) func(fabrics.Entry) bool {
		return func(e fabrics.Entry) bool { return e.PortID == 0 }
	}}, volumes(manyEntries))

	var worst int64
	for b.Loop() {
		before := inUse()
		conns := make([]net.Conn, manyHosts)
		for i := range conns {
			h := persistentHost(b, addr)
			conns[i] = h.conn
			h.ok(getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 128 << 10}), nil)
		}
		worst = max(worst, inUse()-before)
		for _, c := range conns {
			c.Close()
		}
	}
	b.ReportMetric(float64(worst)/manyHosts/1024, "KiB/conn")
}

// BenchmarkReadLog measures a whole read of 10,000 entries, both ends included.
func BenchmarkReadLog(b *testing.B) {
	_, addr := loopback(b, ServerConfig{}, volumes(manyEntries))
	c := dialLoopback(b, addr)
	b.SetBytes(manyEntries * nvme.MinExtendedSize)
	b.ReportAllocs()
	for b.Loop() {
		entriesOf(b, c, LogOptions{})
	}
}

// BenchmarkServeLog measures the server's own work for a 4 KiB piece of a log,
// the size in which nvme-cli reads.
func BenchmarkServeLog(b *testing.B) {
	srv, err := NewServer(ServerConfig{})
	require.NoError(b, err)
	require.NoError(b, srv.SetEntries(volumes(manyEntries)))
	conn := newTape(nil)
	s := newSession(srv, conn, 1)
	s.openLogs()
	sqe := getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Offset: 1024, Len: 4096, Retain: true})
	require.NoError(b, s.getLog(&sqe))
	b.ReportAllocs()
	for b.Loop() {
		conn.out.Reset()
		_ = s.getLog(&sqe)
	}
	require.Greater(b, conn.out.Len(), 4096)
}
