package nvmet

import (
	"context"
	"iter"
	"net/netip"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func ips(texts ...string) (addrs []netip.Addr) {
	for _, s := range texts {
		addrs = append(addrs, netip.MustParseAddr(s))
	}
	return addrs
}

func TestExports(t *testing.T) {
	m, target := newModel(t, false)
	require.NoError(t, target.AddSubsystem(subsystem(vol1)))
	require.NoError(t, target.AddSubsystem(subsystem(vol2, hostA)))
	require.NoError(t, target.AddPort(port(1, fabrics.TCP, "192.0.2.1:4420", vol1)))
	require.NoError(t, target.AddPort(port(2, fabrics.RoCE, "[fe80::1%eth0]:4421", vol2)))
	require.NoError(t, target.AddPort(port(3, fabrics.TCP, "192.0.2.1:4422")))
	m.put(portDir(1), "addr_treq=required", "addr_tsas=tls1.3", "subsystems/bad\x1bname")
	m.put(portDir(1)+"/referrals/on", "enable=1", "addr_trtype=tcp", "addr_traddr=192.0.2.9", "addr_trsvcid=0x1f49", "addr_portid=011")
	m.put(portDir(1)+"/referrals/off", "enable=0", "addr_trtype=tcp", "addr_traddr=192.0.2.8", "addr_trsvcid=8009")
	m.put(portDir(4), "addr_trtype=loop", "subsystems/"+vol1)

	exports, err := target.Exports()
	require.NoError(t, err)
	at := netip.MustParseAddrPort
	require.Equal(t, []Export{
		{AnyHost: true, Entry: fabrics.Entry{NQN: vol1, Transport: fabrics.TCP, Addr: at("192.0.2.1:4420"), PortID: 1, SecureChannel: fabrics.SecureRequired, Security: fabrics.TLS13}},
		{AnyHost: true, Entry: fabrics.Entry{Kind: fabrics.Referral, NQN: fabrics.DiscoveryNQN, Transport: fabrics.TCP, Addr: at("192.0.2.9:8009"), PortID: 9}},
		{Hosts: []fabrics.NQN{hostA}, Entry: fabrics.Entry{NQN: vol2, Transport: fabrics.RDMA, Addr: at("[fe80::1]:4421"), PortID: 2}},
	}, exports)
}

func exportedAddrs(t *testing.T, target *Target) (addrs []netip.Addr) {
	exports, err := target.Exports()
	require.NoError(t, err)
	for _, e := range exports {
		addrs = append(addrs, e.Entry.Addr.Addr())
	}
	return addrs
}

func TestWildcards(t *testing.T) {
	for _, c := range []struct {
		port Port
		want []netip.Addr
	}{
		{port(1, fabrics.TCP, "0.0.0.0:4420", vol1), ips("192.0.2.1")},
		{port(1, fabrics.RoCE, "[::]:4420", vol1), ips("2001:db8::1", "fe80::2")},
		{port(1, fabrics.TCP, "[::]:4420", vol1), ips("192.0.2.1", "2001:db8::1", "fe80::2")},
	} {
		m, target := newModel(t, false)
		m.addrs = [][]netip.Addr{ips("fe80::2"), ips("fe80::1", "2001:db8::1", "192.0.2.1")}
		require.NoError(t, target.AddSubsystem(subsystem(vol1)))
		require.NoError(t, target.AddPort(c.port))
		require.Equal(t, c.want, exportedAddrs(t, target))
	}
}

func TestWildcardOutlastsAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, target := newModel(t, false)
		require.NoError(t, target.AddSubsystem(subsystem(vol1)))
		require.NoError(t, target.AddPort(port(1, fabrics.TCP, "0.0.0.0:4420", vol1)))
		for _, step := range []struct {
			after     time.Duration
			has, want []netip.Addr
		}{
			{0, ips("192.0.2.1"), ips("192.0.2.1")},
			{time.Second, ips("192.0.2.2"), ips("192.0.2.1", "192.0.2.2")},
			{5 * time.Second, ips("192.0.2.2"), ips("192.0.2.2")},
			{time.Second, nil, ips("192.0.2.2")},
			{9 * time.Minute, nil, ips("192.0.2.2")},
			{time.Minute, nil, nil},
		} {
			time.Sleep(step.after)
			m.addrs = [][]netip.Addr{step.has}
			require.Equal(t, step.want, exportedAddrs(t, target), step)
		}
	})
}

func TestWatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, target := newModel(t, false)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		next, stop := iter.Pull2(target.Watch(ctx))
		defer stop()
		expect := func(n int, want error) []Export {
			t.Helper()
			exports, err, ok := next()
			require.True(t, ok)
			require.ErrorIs(t, err, want)
			require.Len(t, exports, n)
			return exports
		}
		expect(0, nil)
		m.addrs = [][]netip.Addr{ips("192.0.2.1")}
		require.NoError(t, target.AddSubsystem(subsystem(vol1, hostA)))
		require.NoError(t, target.AddPort(port(1, fabrics.TCP, "0.0.0.0:4420", vol1)))
		expect(1, nil)
		require.NoError(t, target.AddHost(vol1, hostB))
		expect(1, nil)
		m.addrs = append(m.addrs, ips("198.51.100.1"))
		expect(2, nil)
		m.readErr = syscall.EIO
		expect(0, syscall.EIO)
		m.readErr = nil
		expect(2, nil)[0].Hosts[0] = "scribbled"

		_, _, ok := next()
		require.False(t, ok, "nothing changed until the context ended")
	})
}
