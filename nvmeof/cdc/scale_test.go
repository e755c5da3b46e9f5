package cdc_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// crowd starts a CDC on loopback and fills it: 10 DDCs share manyEntries. It
// returns a function that connects one more party.
func crowd(tb testing.TB) (*cdc.CDC, func(name string) *nvmetcp.Client) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(tb, err)
	c, err := cdc.Start(tb.Context(), cdc.Config{Listeners: []net.Listener{l}})
	require.NoError(tb, err)
	tb.Cleanup(func() { c.Close() })
	connect := func(name string) *nvmetcp.Client {
		cfg := nvmetcp.ClientConfig{Host: fabrics.HostFor(fabrics.NQN(prefix + name)), Timeout: time.Minute, KeepAlive: 10 * time.Minute}
		client, err := nvmetcp.Dial(tb.Context(), netip.MustParseAddrPort(l.Addr().String()), cfg)
		require.NoError(tb, err)
		tb.Cleanup(func() { client.Close() })
		return client
	}
	for ddc := range 10 {
		var reg nvmetcp.Registration
		for vol := range manyEntries / 10 {
			reg.Entries = append(reg.Entries, volumes(fmt.Sprint(ddc, "-", vol))...)
		}
		require.NoError(tb, connect(fmt.Sprint("ddc", ddc)).Register(tb.Context(), reg))
	}
	return c, connect
}

// hear waits until each host has had the event for the discovery log.
func hear(tb testing.TB, hosts []*nvmetcp.Client) {
	ctx, cancel := context.WithTimeout(tb.Context(), time.Minute)
	defer cancel()
	var wg sync.WaitGroup
	for _, host := range hosts {
		wg.Go(func() {
			for ev, err := range host.Watch(ctx) {
				if !assert.NoError(tb, err) || ev.Kind == nvmetcp.LogChanged {
					return
				}
			}
			tb.Error("a host did not hear of the change")
		})
	}
	wg.Wait()
}

func TestEveryHostHearsOfAChange(t *testing.T) {
	c, connect := crowd(t)
	hosts := make([]*nvmetcp.Client, manyHosts)
	var registering []func()
	for i := range hosts {
		name := fmt.Sprint("host", i)
		hosts[i] = connect(name)
		entry := fabrics.HostEntry{Host: fabrics.HostFor(fabrics.NQN(prefix + name)), Transport: fabrics.TCP}
		registering = append(registering, func() {
			assert.NoError(t, hosts[i].Register(t.Context(), nvmetcp.Registration{Hosts: []fabrics.HostEntry{entry}}))
		})
	}
	for some := range slices.Chunk(registering, 50) {
		var wg sync.WaitGroup
		for _, register := range some {
			wg.Go(register)
		}
		wg.Wait()
	}
	stats := c.Stats()
	assert.Equal(t, []int{manyEntries, manyHosts, manyHosts + 10}, []int{stats.Entries, stats.Hosts, stats.Server.Conns})

	require.NoError(t, connect("late").Register(t.Context(), nvmetcp.Registration{Entries: volumes("new")}))
	hear(t, hosts)
	log, err := hosts[0].ReadLog(t.Context(), nvmetcp.LogOptions{})
	require.NoError(t, err)
	assert.Len(t, log.Entries, manyEntries+1)
}

// BenchmarkNotify is the time from the start of a registration until the last of
// manyHosts, in this same process, has heard of it. Run it with the tag interop.
func BenchmarkNotify(b *testing.B) {
	_, connect := crowd(b)
	ddc := connect("late")
	hosts := make([]*nvmetcp.Client, manyHosts)
	for n := 0; b.Loop(); n++ {
		b.StopTimer()
		for i := range hosts { // new ones, since an old one would have to read 10 MB first
			if hosts[i] != nil {
				hosts[i].Close()
			}
			hosts[i] = connect(fmt.Sprint("host", i))
		}
		b.StartTimer()
		require.NoError(b, ddc.Register(b.Context(), nvmetcp.Registration{Entries: volumes(fmt.Sprint("new", n))}))
		hear(b, hosts)
	}
}
