package nvmeoftest_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

const volume = "nqn.2026-01.org.example:vol1"

// A host discovers an array's DDC, and connects the subsystem that it lists.
func Example() {
	ctx := context.Background()
	var fabric nvmeoftest.Fabric
	array := fabric.AddMachine("array", "a=192.0.2.7")
	server := fabric.AddMachine("server", "a=192.0.2.9")

	array.SetSubsystems(nvmeoftest.Subsystem{NQN: volume, Namespaces: []nvmeoftest.Namespace{{Size: 1 << 30}}})
	d, err := ddc.Start(array.Context(ctx), ddc.Config{
		Advertise: nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{array}},
		Exports: []ddc.Export{{
			Entry:   fabrics.Entry{NQN: volume, Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")},
			AnyHost: true,
		}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()

	view, err := host.Start(server.Context(ctx), host.Config{Browsers: []dnssd.Browser{server}})
	if err != nil {
		log.Fatal(err)
	}
	defer view.Close()
	connector, err := host.Connect(ctx, view, host.ConnectConfig{Allow: host.AllowNQNs(volume)})
	if err != nil {
		log.Fatal(err)
	}
	defer connector.Close()

	for ev, err := range connector.Watch(ctx) {
		fmt.Println(ev.Connection, err)
		break
	}
	// Output: "nqn.2026-01.org.example:vol1" over tcp at 192.0.2.7:4420: nvme0 live /dev/nvme0n1 <nil>
}

// A browser loses what it has found on a link as soon as that link goes down.
func ExampleMachine_SetCarrier() {
	ctx := context.Background()
	var fabric nvmeoftest.Fabric
	array := fabric.AddMachine("array", "a=192.0.2.7")
	server := fabric.AddMachine("server", "a=192.0.2.9")

	d, err := ddc.Start(array.Context(ctx), ddc.Config{Advertise: nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{array}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()

	for ev, err := range nvmeof.Discover(ctx, server, nvmeof.Query{}) {
		if err != nil {
			log.Fatal(err)
		}
		if fmt.Println(ev.Kind, ev.Controller.Instance, "on", ev.Link); ev.Kind == dnssd.Removed {
			break
		}
		server.SetCarrier("a", false)
	}
	// Output:
	// added array-ddc on a
	// removed array-ddc on a
}
