package boltstore_test

import (
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func TestZonesBesideVersion1Records(t *testing.T) {
	ctx, path := t.Context(), tempFile(t, contents(t, "testdata/version1.db"))
	hosts := []zoning.Member{{NQN: "h<é>"}}
	subsystems := []zoning.Member{{NQN: "s", Addr: netip.MustParseAddr("2001:db8::7"), Port: 4420, UDP: true}}
	want := &zoning.DB{
		Groups: []zoning.Group{
			{ID: zoning.GroupID{Name: "g"}, Inactive: true, Generation: 7, Zones: []zoning.Zone{{Name: "z", Aliases: []string{"a"}}}},
			{ID: zoning.GroupID{Originator: "ddc", Name: "g"}, Generation: 1, Zones: []zoning.Zone{{Name: "z", Hosts: hosts, Subsystems: subsystems}}},
		},
		Aliases: []zoning.Alias{{Name: "a", Hosts: hosts, Subsystems: subsystems}},
	}
	s, err := boltstore.Open(path)
	require.NoError(t, err)
	got, err := s.LoadZones(ctx)
	require.NoError(t, err)
	require.Nil(t, got)
	require.NoError(t, s.PutZones(ctx, want))
	require.ErrorIs(t, s.PutZones(ctx, &zoning.DB{Groups: []zoning.Group{{}}}), fabrics.ErrInvalid)
	require.NoError(t, s.Close())

	s, err = boltstore.Open(path)
	require.NoError(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	_, err = cdc.Start(ctx, cdc.Config{Store: struct{ cdc.Store }{s}, Listeners: []net.Listener{l}})
	require.ErrorIs(t, err, cdc.ErrZoned, "a wrapper hides the zones")
	got, err = s.LoadZones(ctx)
	require.NoError(t, err)
	assert.Equal(t, want, got)
	records, err := s.Load(ctx)
	require.NoError(t, err)
	assert.Equal(t, version1, records)
	require.NoError(t, s.PutZones(ctx, nil))
	require.NoError(t, s.Close())
	assert.Equal(t, version1, load(t, path))
}

// BenchmarkZoneChange is the time from the start of a change to one of 2,000 zones, each
// with one connected host and 10 of 20,000 entries, until that host has been told.
func BenchmarkZoneChange(b *testing.B) {
	const zones, each = 2000, 10
	ctx := b.Context()
	store, err := boltstore.Open(filepath.Join(b.TempDir(), "cdc.db"))
	require.NoError(b, err)
	defer store.Close()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(b, err)
	volume := func(i int) fabrics.NQN { return fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:volume", i)) }
	group := zoning.Group{ID: zoning.GroupID{Name: "all"}}
	for i := range zones {
		z := zoning.Zone{Name: fmt.Sprint("zone", i), Hosts: []zoning.Member{{NQN: fabrics.NewNQN()}}}
		for j := range each {
			z.Subsystems = append(z.Subsystems, zoning.Member{NQN: volume(i*each + j)})
		}
		group.Zones = append(group.Zones, z)
	}
	c, err := cdc.Start(ctx, cdc.Config{Store: store, Listeners: []net.Listener{l}, Zones: &zoning.DB{Groups: []zoning.Group{group}}})
	require.NoError(b, err)
	defer c.Close()
	connect := func(nqn fabrics.NQN) *nvmetcp.Client {
		cfg := nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn), Timeout: time.Minute, KeepAlive: 10 * time.Minute}
		client, err := nvmetcp.Dial(ctx, netip.MustParseAddrPort(l.Addr().String()), cfg)
		require.NoError(b, err)
		b.Cleanup(func() { client.Close() })
		return client
	}
	read := func(host *nvmetcp.Client) int {
		log, err := host.ReadLog(ctx, nvmetcp.LogOptions{})
		require.NoError(b, err)
		return len(log.Entries)
	}
	for ddc := range each {
		var reg nvmetcp.Registration
		for i := range zones {
			reg.Entries = append(reg.Entries, fabrics.Entry{NQN: volume(ddc*zones + i), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")})
		}
		require.NoError(b, connect(fabrics.NewNQN()).Register(ctx, reg))
	}
	var hosts []*nvmetcp.Client
	for _, z := range group.Zones {
		hosts = append(hosts, connect(z.Hosts[0].NQN))
		require.Equal(b, each, read(hosts[len(hosts)-1]))
	}

	var worst time.Duration
	events := c.Stats().Server.Events
	for n := 0; b.Loop(); n++ {
		start, i := time.Now(), n%zones
		require.NoError(b, c.ChangeZones(ctx, "benchmark", func(db *zoning.DB) error {
			z := &db.Groups[0].Zones[i]
			z.Subsystems = z.Subsystems[1:]
			return nil
		}))
		for ev, err := range hosts[i].Watch(ctx) {
			if require.NoError(b, err); ev.Kind == nvmetcp.LogChanged {
				break
			}
		}
		worst = max(worst, time.Since(start))
		b.StopTimer()
		require.Equal(b, each-1-n/zones, read(hosts[i]))
		b.StartTimer()
	}
	b.ReportMetric(worst.Seconds()*1000, "worst-ms")
	b.ReportMetric(float64(c.Stats().Server.Events-events)/float64(b.N), "woken/op")
}
