//go:build interop && linux

package multicast

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// The kernel describes big0 in some 50 KiB, far more than it allows by default.
func TestLargeLinkHidesNoOther(t *testing.T) {
	h := lab.NewHost(t, "a")
	h.Sh(`ip link add big0 type veth peer name big1
		for i in $(seq 400); do printf 'link property add dev big0 altname n%0120d\n' $i; done | ip -batch -
		ip link add last0 type veth peer name last1
		echo 1 >/proc/sys/net/ipv6/conf/last0/accept_dad
		ip addr add 192.0.2.1 peer 192.0.2.2 dev last0
		ip addr add 2001:db8::1 peer 2001:db8::2 dev last0 nodad
		ip addr add 2001:db8::3/64 dev last0`)
	var links []netmon.Link
	var err error
	h.Do(func() { links, err = netmon.Links() })
	require.NoError(t, err)
	addrs := make(map[string][]netip.Prefix)
	for _, l := range links {
		addrs[l.Name] = l.Addrs
	}
	assert.Contains(t, addrs, "big0")
	assert.Equal(t, []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("2001:db8::1/128")}, addrs["last0"],
		"its own end of each, and none that is tentative")
}
