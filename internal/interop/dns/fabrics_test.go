//go:build interop && linux

package dns_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const volume = "nqn.2026-01.org.example:vol1"

// fabricAddrs are the array's addresses on its storage ports.
var fabricAddrs = map[string]string{"a": "192.0.2.7", "b": "198.51.100.7"}

// arrayProgram starts a DDC for each argument after the server and the key file. The
// argument names its ports, with hyphens between them.
func arrayProgram(ctx context.Context, args []string) error {
	c, err := unicast.New(unicast.Config{Servers: args[:1], Domain: dnssd.MustParseName(zone), KeyFile: args[1]})
	if err != nil {
		return err
	}
	defer c.Close()
	for _, name := range args[2:] {
		ports := strings.Split(name, "-")
		cfg := ddc.Config{
			Controller: nvmeof.Controller{Instance: name},
			Advertise:  nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{c}, Links: ports},
			Exports: []ddc.Export{{
				Entry: fabrics.Entry{NQN: volume, Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("0.0.0.0:4420")},
				Links: ports, AnyHost: true,
			}},
		}
		if addr, alone := fabricAddrs[name]; alone {
			cfg.Controller.Addrs = []netip.Addr{netip.MustParseAddr(addr)}
		}
		d, err := ddc.Start(ctx, cfg)
		if err != nil {
			return err
		}
		defer d.Close()
	}
	fmt.Println("started")
	<-ctx.Done()
	return nil
}

// TestTwoFabrics runs the two set-ups of docs/ddc.md, on an array that reaches DNS
// through a management port.
func TestTwoFabrics(t *testing.T) {
	for name, ddcs := range map[string][]string{"one DDC": {"a-b"}, "one for each": {"a", "b"}} {
		t.Run(name, func(t *testing.T) {
			const dnsAddr = "203.0.113.1"
			array, host := lab.NewHost(t, "array"), lab.NewHost(t, "host")
			lab.Wire(array.Link("a", fabricAddrs["a"]+"/24"), host.Link("a", "192.0.2.1/24"))
			lab.Wire(array.Link("b", fabricAddrs["b"]+"/24"), host.Link("b", "198.51.100.1/24"))
			lab.Wire(array.Link("manage", "203.0.113.7/24"), host.Link("manage", dnsAddr+"/24"))
			srv := startServer(t, host, "bind", serverConfig{addr: dnsAddr})
			array.Go("array", append([]string{dnsAddr, srv.keyFile}, ddcs...)...).Expect("^started$")

			view := runExample(t, host, "host", "-dry-run -allow * -no-mdns -dns "+dnsAddr+":53 -domain "+zone)
			for port, addr := range fabricAddrs {
				lab.Eventually(t, "the path on fabric "+port, func() bool { return strings.Contains(view.Stdout(), addr+":4420") })
			}
			assert.NotContains(t, view.Stdout()+strings.Join(srv.dump(), "\n"), "203.0.113.7")
		})
	}
}
