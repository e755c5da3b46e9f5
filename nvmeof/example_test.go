package nvmeof_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func ExampleDiscover() {
	ctx := context.Background()
	node, err := mdns.Listen(ctx, mdns.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()
	for ev, err := range nvmeof.Discover(ctx, node, nvmeof.Query{}) {
		if err != nil {
			log.Print(err)
			continue
		}
		fmt.Println(ev.Kind, ev.Controller.Role, ev.Controller.NQN, ev.Controller.AddrPorts())
	}
}

// An array that has its own discovery controller advertises it on the links that
// have no CDC, and learns where to register.
func ExampleAdvertise() {
	ctx := context.Background()
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{"eth1", "eth2"}})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()
	ad, err := nvmeof.Advertise(ctx, nvmeof.Controller{Instance: "SN42-Array", Port: 8009}, nvmeof.AdvertiseConfig{
		Publishers:   []dnssd.Publisher{node},
		Browsers:     []dnssd.Browser{node},
		Registration: nvmeof.Push,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer ad.Close()
	for ev, err := range ad.Watch(ctx) {
		if err == nil && ev.Kind != dnssd.Removed {
			fmt.Println("register with", ev.Controller.AddrPorts(), "on", ev.Link)
		}
	}
}

func ExampleController_Service() {
	c := nvmeof.Controller{
		Instance: "central", Role: fabrics.CDC, NQN: "nqn.2026-01.org.example:cdc",
		Domain: dnssd.MustParseName("local"), Host: dnssd.MustParseName("box"),
		Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.1")}, Port: 8009,
	}
	s, err := c.Service()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(s.Type, s.Subtypes, s.TXT)
	// Output: _nvme-disc._tcp [_cdc] "p=tcp" "nqn=nqn.2026-01.org.example:cdc"
}
