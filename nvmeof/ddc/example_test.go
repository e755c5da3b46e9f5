package ddc_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func loopback() []net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	return []net.Listener{l}
}

// A DDC registers with a CDC whose address it is given. To find CDCs and be found
// by hosts, put an mdns.Node in the Browsers and Publishers of Config.Advertise.
func Example() {
	ctx := context.Background()
	listeners := loopback()
	central, err := cdc.Start(ctx, cdc.Config{Listeners: listeners})
	if err != nil {
		log.Fatal(err)
	}
	defer central.Close()

	d, err := ddc.Start(ctx, ddc.Config{
		Advertise: nvmeof.AdvertiseConfig{Registration: nvmeof.Push},
		CDCs:      []netip.AddrPort{netip.MustParseAddrPort(listeners[0].Addr().String())},
		Listeners: loopback(),
		Exports: []ddc.Export{{AnyHost: true, Entry: fabrics.Entry{
			NQN: "nqn.2026-01.org.example:vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420"),
		}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	for ev, err := range d.Watch(ctx) {
		if err != nil {
			log.Print(err)
		} else if ev.Status.Registered && !ev.Status.Pending {
			break
		}
	}
	fmt.Println(central.Records()[0].Entries[0].NQN)

	if err := d.Deregister(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Println(len(central.Records()))
	// Output:
	// nqn.2026-01.org.example:vol1
	// 0
}
