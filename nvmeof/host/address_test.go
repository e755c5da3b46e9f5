package host

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestParseAddressOrName(t *testing.T) {
	for text, want := range map[string]Address{
		"192.0.2.7:1":            {Addr: at("192.0.2.7:1")},
		"array":                  {Name: "array"},
		"rdma@3par.example.:123": {Transport: fabrics.RDMA, Name: "3par.example.:123"},
	} {
		got, err := ParseAddressOrName(text)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	for _, text := range []string{"", "192.0.2.256", "192.0.2.07", "a..b", "a b", "a,tls", "array:99999", "array\n"} {
		_, err := ParseAddressOrName(text)
		require.ErrorIs(t, err, fabrics.ErrInvalid, text)
	}
}

func TestANameIsLookedUpAtEachReconnect(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		var answer atomic.Pointer[[]netip.Addr]
		first := f.serve(ddcA, volume(vol1, port1))
		f.serve(ddcB, volume(vol2, port2))
		v := f.view(Config{Static: []Address{{Name: "array.example"}}, LookupNetIP: func(_ context.Context, _, name string) ([]netip.Addr, error) {
			if ips := answer.Load(); ips != nil && name == "array.example" {
				return *ips, nil
			}
			return nil, &net.DNSError{Err: "no such host", Name: name}
		}})
		pass(time.Minute)
		require.ErrorContains(t, v.Sources()[0].Err, "no such host")

		answer.Store(&[]netip.Addr{netip.MustParseAddr("::ffff:192.0.2.1")})
		pass(time.Minute)
		answer.Store(&[]netip.Addr{at(ddcB).Addr()})
		pass(time.Minute)
		require.Equal(t, []string{vol1 + "@" + port1}, names(v))
		first.Close()
		pass(time.Minute)
		require.Equal(t, []string{vol2 + "@" + port2}, names(v))
		require.Equal(t, `static controller "array.example:8009" at `+ddcB, v.Sources()[0].String())
	})
}

func TestABoundControllerBindsItsPaths(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		const far = "198.51.100.1:4420" // in none of our subnets
		f.SetAddrs(twoLinks...)
		f.serve(ddcA, referral(ddcB))
		f.serve(ddcB, volume(vol1, far))
		f.array("198.51.100.1")
		v := f.view(Config{Static: []Address{
			{Addr: at(ddcA), LocalAddr: netip.MustParseAddr("192.0.2.101")}, {Addr: at(ddcA), Link: "a"},
		}})
		f.connect(v, ConnectConfig{})
		pass(time.Minute)
		writes := slices.Sorted(slices.Values(f.kernel.writes()))
		require.Len(t, writes, 2)
		require.Regexp(t, "=-1,host_traddr=192.0.2.101$", writes[1])
		require.Regexp(t, "=-1,host_iface=a$", writes[0])
	})
}

func TestNoDiscoveryConnectionIsKeptForUdevToSee(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		k := f.kernel
		k.rules, k.log = "70-nvmf-autoconnect.rules", []fabrics.Entry{volume(vol1, port1)}
		v := f.view(Config{Static: []Address{{Transport: fabrics.RoCE, Addr: at(port1)}}})
		pass(time.Second)
		require.Len(t, v.Paths(), 1)
		require.Empty(t, k.connected())
		k.do(func() { k.log = append(k.log, volume(vol2, port1)) })
		pass(30 * time.Second)
		require.Len(t, v.Paths(), 2)
		require.Empty(t, k.connected())
		require.Zero(t, v.Stats().Failures)
		require.Contains(t, conflicts(k)[0], k.rules)
	})
}
