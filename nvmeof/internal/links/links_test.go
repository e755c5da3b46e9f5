package links_test

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

func TestLinks(t *testing.T) {
	table := links.Table{Fixed: []netmon.Link{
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
		assert.Equal(t, want.of, table.Of(netip.MustParseAddr(addr)), addr)
		assert.Equal(t, want.onEth1, table.On("eth1", netip.MustParseAddr(addr)), addr)
	}
}

func TestLinksOfThisMachine(t *testing.T) {
	var table links.Table
	loopback := netip.MustParseAddr("127.0.0.1")
	lo, err := net.InterfaceByName(table.Of(loopback))
	require.NoError(t, err)
	assert.NotZero(t, lo.Flags&net.FlagLoopback)
	assert.True(t, table.On(lo.Name, loopback))
}

func TestPin(t *testing.T) {
	var table links.Table
	have := func(a, b string) {
		table.Fixed = []netmon.Link{{Name: "a"}, {Name: "b"}}
		for i, addrs := range []string{a, b} {
			for p := range strings.FieldsSeq(addrs) {
				table.Fixed[i].Addrs = append(table.Fixed[i].Addrs, netip.MustParsePrefix(p))
			}
		}
	}
	pin := func(link, addr string) string {
		local, pinned := table.Pin(link, netip.MustParseAddr(addr))
		if !pinned {
			return "routes"
		}
		return local.String()
	}
	have("192.0.2.1/24 fe80::1/64", "198.51.100.1/24 fe80::2/64")
	assert.Equal(t, "routes", pin("a", "192.0.2.7"))
	assert.Equal(t, "routes", pin("a", "fe80::7"))

	have("192.0.2.1/24 2001:db8::1/64", "192.0.2.2/24")
	assert.Equal(t, "192.0.2.1", pin("a", "192.0.2.7"))
	assert.Equal(t, "192.0.2.2", pin("b", "::ffff:192.0.2.7"))
	assert.Equal(t, "routes", pin("", "192.0.2.7"))
	assert.Equal(t, "routes", pin("c", "192.0.2.7"))
	assert.Equal(t, "routes", pin("a", "192.0.2.2"), "our own address")
	assert.Equal(t, "routes", pin("a", "203.0.113.7"), "beyond a router")
	assert.Equal(t, "routes", pin("a", "2001:db8::7"))

	have("192.0.2.3/24", "fe80::2/64")
	assert.Equal(t, "192.0.2.3", pin("a", "192.0.2.7"), "the other fabric is lost")
	assert.Equal(t, "192.0.2.2", pin("b", "192.0.2.7"), "it does not fall onto the other fabric")

	have("192.0.2.3/24", "198.51.100.1/24")
	assert.Equal(t, "routes", pin("b", "192.0.2.7"), "it has moved")
}
