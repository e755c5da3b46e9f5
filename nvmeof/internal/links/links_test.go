package links_test

import (
	"fmt"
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

// machine returns links from lines of the form "name prefix...".
func machine(lines ...string) (all []netmon.Link) {
	for _, line := range lines {
		words := strings.Fields(line)
		k := netmon.Link{Name: words[0], Loopback: words[0] == "lo"}
		for _, p := range words[1:] {
			k.Addrs = append(k.Addrs, netip.MustParsePrefix(p))
		}
		all = append(all, k)
	}
	return all
}

func TestWhatIsNoSharedSubnet(t *testing.T) {
	peer := netip.MustParseAddr("10.1.0.7")
	for name, all := range map[string][]netmon.Link{
		"a virtual IP on lo":        machine("a 10.1.0.1/24", "lo 127.0.0.1/8 10.1.0.9/32"),
		"a virtual IP on a dummy":   machine("a 10.1.0.1/24", "dummy0 10.1.0.1/32"),
		"a subnet on lo":            machine("a 10.1.0.1/24", "lo 10.1.0.9/24"),
		"a broad management subnet": machine("a 10.1.0.1/24", "mgmt 10.0.0.1/8"),
		"two such":                  machine("a 10.1.0.1/24", "mgmt0 10.0.0.1/8", "mgmt1 10.0.0.2/8"),
		"a bridge and its port":     machine("br0 10.1.0.1/24", "port"),
		"two addresses on one link": machine("a 10.1.0.1/24 10.1.0.2/24", "b 10.2.0.1/24"),
	} {
		table := links.Table{Fixed: all}
		for _, k := range all {
			_, pinned := table.Pin(k.Name, peer)
			assert.False(t, pinned, "%s, discovered on %s", name, k.Name)
		}
	}
}

func TestPinOutlastsPassingLinks(t *testing.T) {
	peer := netip.MustParseAddr("10.1.0.7")
	table := links.Table{Fixed: machine("a 10.1.0.1/24", "b 10.1.0.2/24")}
	table.Pin("a", peer)
	for i := range 1100 {
		name := fmt.Sprint("veth", i)
		table.Fixed = machine("a 10.1.0.1/24", name+" 10.2.0.1/24", "c 10.2.0.2/24")
		table.Pin(name, peer)
	}
	_, pinned := table.Pin("a", peer)
	assert.True(t, pinned)
}

func TestToward(t *testing.T) {
	table := links.Table{Fixed: machine("a 10.1.0.1/24", "b 10.1.0.2/24", "mgmt 10.0.0.1/8", "c 10.2.0.1/24 10.2.0.2/24")}
	for addr, want := range map[string]string{"10.1.0.7": "", "10.2.0.7": "c", "10.3.0.7": "mgmt", "192.0.2.7": ""} {
		assert.Equal(t, want, table.Toward(netip.MustParseAddr(addr)), addr)
	}
}

func TestLinkThatHasAnAddressWinsOverLoopback(t *testing.T) {
	table := links.Table{Fixed: []netmon.Link{
		{Name: "lo", Loopback: true, Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.100/24")}},
		{Name: "eth1", Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.7/24")}},
	}}
	assert.Equal(t, "eth1", table.Of(netip.MustParseAddr("192.0.2.7")))
	assert.Equal(t, "lo", table.Of(netip.MustParseAddr("192.0.2.8")))
}

func TestRouteOfThisMachine(t *testing.T) {
	var table links.Table
	loopback := netip.MustParseAddr("127.0.0.1")
	require.NotEmpty(t, table.Of(loopback))
	assert.Equal(t, table.Of(loopback), table.Route(loopback))
}
