//go:build interop && linux

package roles

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// The array has two ports in one subnet, each on a switch with a CDC of its own.
// By the main routing table it would reach only the first CDC.
func TestDDCWithTwoPortsInOneSubnet(t *testing.T) {
	t.Parallel()
	lab.Build(t, "examples/cdc")
	if !lab.Isolated(t) {
		return
	}
	array, centrals := lab.Self(t), []*lab.Host{lab.NewHost(t, "cdc1"), lab.NewHost(t, "cdc2")}
	array.Sh("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6") // a link-local address would be a way round
	// The answers of a listener leave by the port that was asked only with such rules.
	routeFrom := func(addr string, port int) {
		array.Sh(fmt.Sprintf("ip route replace 192.0.2.0/24 dev eth%[2]d table 10%[2]d; ip rule add from %[1]s table 10%[2]d", addr, port))
	}
	for i, h := range centrals {
		n := i + 1
		lab.NewSwitch(t, array.Link(fmt.Sprint("eth", n), fmt.Sprintf("192.0.2.1%d/24", n)), h.Link("eth0", fmt.Sprintf("192.0.2.%d/24", n)))
		array.Sh(fmt.Sprintf("echo 2 >/proc/sys/net/ipv4/conf/eth%d/rp_filter", n))
		routeFrom(fmt.Sprint("192.0.2.1", n), n)
		start(t, h, "cdc", fmt.Sprint("-name cdc", n))
	}

	node, err := mdns.Listen(t.Context(), mdns.Config{Links: []string{"eth1", "eth2"}})
	require.NoError(t, err)
	defer node.Close()
	var log exampletest.Terminal
	defer func() {
		if t.Failed() {
			t.Log(log.String())
		}
	}()
	var ddcs []*ddc.DDC
	for i, mode := range []nvmeof.RegistrationMode{nvmeof.Push, nvmeof.Pull} {
		entry := fabrics.Entry{NQN: fabrics.NQN(nqn + mode.String()), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("0.0.0.0:4420")}
		d, err := ddc.Start(t.Context(), ddc.Config{
			Controller: nvmeof.Controller{Instance: mode.String(), Port: uint16(8010 + i)},
			Advertise:  nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}, Registration: mode, NoPullSubtype: true},
			Exports:    []ddc.Export{{Entry: entry, AnyHost: true}},
			Logger:     log.Logger(),
		})
		require.NoError(t, err)
		defer d.Close()
		ddcs = append(ddcs, d)
	}
	logOf := func(n int) string {
		c, err := nvmetcp.Dial(t.Context(), netip.MustParseAddrPort(fmt.Sprintf("192.0.2.%d:8009", n)), nvmetcp.ClientConfig{Link: fmt.Sprint("eth", n)})
		if err != nil {
			return err.Error()
		}
		defer c.Close()
		page, err := c.ReadLog(t.Context(), nvmetcp.LogOptions{})
		require.NoError(t, err)
		var paths []string
		for _, e := range page.Entries {
			if e.Kind != fabrics.CurrentDiscovery {
				paths = append(paths, strings.TrimPrefix(string(e.NQN), nqn)+"@"+e.Addr.Addr().String())
			}
		}
		slices.Sort(paths)
		return strings.Join(paths, " ")
	}
	await := func(n int, addr string) {
		t.Helper()
		want := "pull@" + addr + " push@" + addr
		lab.Eventually(t, fmt.Sprint("cdc", n, " to have just ", want), func() bool { return logOf(n) == want })
	}
	await(1, "192.0.2.11")
	await(2, "192.0.2.12")

	t.Log("the second port is renumbered: its connection ends for that reason, and not by a timeout")
	array.Sh("ip address del 192.0.2.12/24 dev eth2")
	lab.Eventually(t, "the push to notice", func() bool { return strings.Contains(log.String(), "our address 192.0.2.12 has gone") })
	array.Sh("ip address add 192.0.2.22/24 dev eth2")
	routeFrom("192.0.2.22", 2)
	await(2, "192.0.2.22")
	await(1, "192.0.2.11")

	for _, d := range ddcs {
		require.NoError(t, d.Deregister(t.Context()))
	}
	assert.Empty(t, logOf(1)+logOf(2))
	assert.NotContains(t, log.String(), "timeout")
}
