package cdc_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A wire counts the bytes of connections, and can limit how fast they all write.
type wire struct {
	bytes   atomic.Int64
	perByte time.Duration

	mu   sync.Mutex
	free time.Time // when all that has been written will have passed
}

type wireListener struct {
	net.Listener
	*wire
}

func (l wireListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return wireConn{c, l.wire}, err
}

type wireConn struct {
	net.Conn
	*wire
}

func (c wireConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.bytes.Add(int64(n))
	return n, err
}

func (c wireConn) Write(b []byte) (int, error) {
	if c.bytes.Add(int64(len(b))); c.perByte > 0 {
		c.mu.Lock()
		c.free = time.Now().Add(max(time.Until(c.free), 0) + time.Duration(len(b))*c.perByte)
		due := c.free
		c.mu.Unlock()
		time.Sleep(time.Until(due))
	}
	return c.Conn.Write(b)
}

// A site is a CDC and its peers on loopback.
type site struct {
	*testing.B
	wire
	cdc     *cdc.CDC
	addr    netip.AddrPort
	closers []func() error
}

func newSite(b *testing.B, cfg cdc.Config) *site {
	s := &site{B: b}
	cfg.Listeners = s.listen()
	s.addr = netip.MustParseAddrPort(cfg.Listeners[0].Addr().String())
	var err error
	s.cdc, err = cdc.Start(b.Context(), cfg)
	require.NoError(b, err)
	return s
}

func (s *site) listen() []net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(s, err)
	return []net.Listener{wireListener{l, &s.wire}}
}

func (s *site) close() {
	for _, stop := range append(s.closers, s.cdc.Close) {
		assert.NoError(s, stop())
	}
}

func (s *site) connect(name string) *nvmetcp.Client {
	c, err := nvmetcp.Dial(s.Context(), s.addr, nvmetcp.ClientConfig{Host: fabrics.HostFor(fabrics.NQN(prefix + name)), Timeout: time.Minute})
	require.NoError(s, err)
	s.closers = append(s.closers, c.Close)
	return c
}

func numbered(name string, n int) (entries []fabrics.Entry) {
	for i := range n {
		entries = append(entries, volumes(fmt.Sprint(name, "-", i))...)
	}
	return entries
}

func exported(entries []fabrics.Entry) (exports []ddc.Export) {
	for _, e := range entries {
		exports = append(exports, ddc.Export{Entry: e, AnyHost: true})
	}
	return exports
}

// arrays starts n DDCs at once, and waits until each is up to date.
func (s *site) arrays(n, entries int, mode nvmeof.RegistrationMode) []*ddc.DDC {
	all := make([]*ddc.DDC, n)
	var wg sync.WaitGroup
	for i := range all {
		cfg := ddc.Config{
			Controller: nvmeof.Controller{Instance: fmt.Sprint("array", i)}, Advertise: nvmeof.AdvertiseConfig{Registration: mode},
			Listeners: s.listen(), CDCs: []netip.AddrPort{s.addr}, Exports: exported(numbered(fmt.Sprint("array", i), entries)),
		}
		wg.Go(func() {
			var err error
			if all[i], err = ddc.Start(s.Context(), cfg); assert.NoError(s, err) {
				s.awaitUpToDate(all[i])
			}
		})
	}
	wg.Wait()
	for _, d := range all {
		s.closers = append(s.closers, d.Close)
	}
	require.Equal(s, n*entries, s.cdc.Stats().Entries)
	return all
}

func (s *site) awaitUpToDate(d *ddc.DDC) {
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	for ev := range d.Watch(ctx) {
		if ev.Status.Registered && !ev.Status.Pending {
			return
		}
	}
	s.Error("a DDC is not up to date")
}

func cpuTime() time.Duration {
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // It cannot fail.
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}

// ownFigure returns a number from a file of /proc/self.
func ownFigure(b *testing.B, file, name string) float64 {
	text, err := os.ReadFile("/proc/self/" + file)
	require.NoError(b, err)
	n, err := strconv.ParseFloat(string(regexp.MustCompile(name + `:\s*(\d+)`).FindSubmatch(text)[1]), 64)
	require.NoError(b, err)
	return n
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkTenTimes gives the CPU time, of the CDC and its peers together, and the
// bytes that it takes for a fabric to register, and for one ten times as large.
func BenchmarkTenTimes(b *testing.B) {
	for name, join := range map[string]func(s *site, scale int){
		"pushed": func(s *site, scale int) { s.arrays(20*scale, 10, nvmeof.Push) },
		"pulled": func(s *site, scale int) { s.arrays(20*scale, 10, nvmeof.Pull) },
		"hosts": func(s *site, scale int) {
			for i := range 200 * scale {
				name := fmt.Sprint("host", i)
				entry := fabrics.HostEntry{Host: fabrics.HostFor(fabrics.NQN(prefix + name)), Transport: fabrics.TCP}
				require.NoError(s, s.connect(name).Register(s.Context(), nvmetcp.Registration{Hosts: []fabrics.HostEntry{entry}}))
			}
		},
	} {
		b.Run(name, func(b *testing.B) {
			var cpu, bytes [2][]float64
			for b.Loop() {
				for i, scale := range []int{1, 10} {
					s := newSite(b, cdc.Config{})
					runtime.GC()
					start := cpuTime()
					join(s, scale)
					cpu[i], bytes[i] = append(cpu[i], (cpuTime()-start).Seconds()), append(bytes[i], float64(s.bytes.Load()))
					s.close()
				}
			}
			b.ReportMetric(median(cpu[1])*1e3, "cpu-ms")
			b.ReportMetric(median(cpu[1])/median(cpu[0]), "cpu-ratio")
			b.ReportMetric(median(bytes[1])/1e6, "MB")
			b.ReportMetric(median(bytes[1])/median(bytes[0]), "bytes-ratio")
		})
	}
}

// BenchmarkManyPushes gives the peak resident memory of the process. Run it alone.
func BenchmarkManyPushes(b *testing.B) {
	for b.Loop() {
		s := newSite(b, cdc.Config{})
		s.arrays(500, 10, nvmeof.Push)
		s.close()
	}
	b.ReportMetric(ownFigure(b, "status", "VmHWM")/1024, "peak-MiB")
}

// BenchmarkFilteredChange is the time from the start of a registration, among 10,000
// entries, until the one of 1,000 filtered hosts that sees it has read its log again.
func BenchmarkFilteredChange(b *testing.B) {
	s := newSite(b, cdc.Config{Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
		own := string(p.Host.NQN) + "-"
		return func(l cdc.Listing) bool { return strings.HasPrefix(string(l.Entry.NQN), own) }
	}})
	defer s.close()
	array, hosts := s.connect("array"), make([]*nvmetcp.Client, 1000)
	for i := range hosts {
		require.NoError(b, array.Register(b.Context(), nvmetcp.Registration{Entries: numbered(fmt.Sprint("host", i), 10)}))
	}
	read := func(host *nvmetcp.Client) int {
		log, err := host.ReadLog(b.Context(), nvmetcp.LogOptions{})
		require.NoError(b, err)
		return len(log.Entries)
	}
	for i := range hosts {
		hosts[i] = s.connect(fmt.Sprint("host", i))
		read(hosts[i])
	}
	before, n := s.cdc.Stats().Server.Events, 0
	for ; b.Loop(); n++ {
		i := n % len(hosts)
		require.NoError(b, array.Register(b.Context(), nvmetcp.Registration{Entries: volumes(fmt.Sprint("host", i, "-new", n))}))
		hear(b, hosts[i:i+1])
		require.Greater(b, read(hosts[i]), 10)
	}
	b.ReportMetric(float64(s.cdc.Stats().Server.Events-before)/float64(n), "woken/op")
}

// BenchmarkOneChange is the time from SetExports, with one of 15,000 changed, until the
// CDC has that in its state file.
func BenchmarkOneChange(b *testing.B) {
	store, err := boltstore.Open(filepath.Join(b.TempDir(), "cdc.db"))
	require.NoError(b, err)
	defer store.Close()
	s := newSite(b, cdc.Config{Store: store})
	defer s.close()
	d, exports := s.arrays(1, 15_000, nvmeof.Push)[0], exported(numbered("array0", 15_000))
	written := func() float64 { return ownFigure(b, "io", "wchar") - float64(s.bytes.Load()) }
	before, cpu, n := written(), cpuTime(), 0
	for ; b.Loop(); n++ {
		exports[n*7919%len(exports)].Entry.PortID++
		require.NoError(b, d.SetExports(exports))
		s.awaitUpToDate(d)
	}
	b.ReportMetric((cpuTime()-cpu).Seconds()*1e3/float64(n), "cpu-ms/op")
	b.ReportMetric((written()-before)/1024/float64(n), "stored-KiB/op")
}

// BenchmarkBusyLog changes a log of 1,000 entries three times a second for 20 s, while
// 100 hosts follow it through one link of 1 Gbit/s. It gives the longest time from a
// change until a host has read a log with it.
func BenchmarkBusyLog(b *testing.B) {
	const changes = 60
	var worst atomic.Int64
	for b.Loop() {
		s := newSite(b, cdc.Config{})
		s.perByte = 8 * time.Nanosecond
		array, entries := s.connect("array"), numbered("vol", 1000)
		require.NoError(b, array.Register(b.Context(), nvmetcp.Registration{Entries: entries}))
		var changed [changes + 1]atomic.Pointer[time.Time]
		var ready, done sync.WaitGroup
		for i := range 100 {
			host, once := s.connect(fmt.Sprint("host", i)), sync.OnceFunc(ready.Done)
			ready.Add(1)
			done.Go(func() {
				defer once()
				var has uint16
				for log, err := range host.WatchLog(b.Context(), nvmetcp.LogOptions{}) {
					if once(); !assert.NoError(b, err) {
						return
					}
					if log.Entries[0].PortID > has {
						for lag, w := int64(time.Since(*changed[has+1].Load())), worst.Load(); lag > w && !worst.CompareAndSwap(w, lag); {
							w = worst.Load()
						}
					}
					if has = log.Entries[0].PortID; has == changes {
						return
					}
				}
			})
		}
		ready.Wait()
		tick := time.Tick(time.Second / 3)
		for n := range uint16(changes) {
			<-tick
			entries[0].PortID = n + 1
			changed[n+1].Store(new(time.Now()))
			require.NoError(b, array.Register(b.Context(), nvmetcp.Registration{Entries: entries[:1]}))
		}
		done.Wait()
		s.close()
	}
	b.ReportMetric(time.Duration(worst.Load()).Seconds(), "worst-s")
}
