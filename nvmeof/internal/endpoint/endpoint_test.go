package endpoint_test

import (
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
)

func TestLinks(t *testing.T) {
	links := endpoint.Links{Fixed: []netmon.Link{
		{Name: "eth1", Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.7/24"), netip.MustParsePrefix("2001:db8::7/64")}},
		{Name: "eth2", Addrs: []netip.Prefix{netip.MustParsePrefix("198.51.100.7/24")}},
	}}
	for addr, want := range map[string]struct {
		of     string
		onEth1 bool
	}{
		"192.0.2.7":          {"eth1", true},
		"::ffff:192.0.2.7":   {"eth1", true},
		"192.0.2.8":          {"", true},
		"2001:db8::8":        {"", true},
		"198.51.100.7":       {"eth2", false},
		"fe80::7%eth1":       {"eth1", true},
		"fe80::7%eth2":       {"eth2", false},
		"2001:db8:1::1%eth1": {"eth1", false},
	} {
		assert.Equal(t, want.of, links.Of(netip.MustParseAddr(addr)), addr)
		assert.Equal(t, want.onEth1, links.On("eth1", netip.MustParseAddr(addr)), addr)
	}
}

func TestLinksOfThisMachine(t *testing.T) {
	var links endpoint.Links
	loopback := netip.MustParseAddr("127.0.0.1")
	lo, err := net.InterfaceByName(links.Of(loopback))
	require.NoError(t, err)
	assert.NotZero(t, lo.Flags&net.FlagLoopback)
	assert.True(t, links.On(lo.Name, loopback))
}
