package cdc_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"
	"os"
	"os/signal"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A CDC shows each host only the subsystem that is meant for it.
func Example() {
	const db, web = "nqn.2026-01.org.example:db", "nqn.2026-01.org.example:web"
	zones := map[fabrics.NQN]fabrics.NQN{db + "-host": db, web + "-host": web}

	ctx := context.Background()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	c, err := cdc.Start(ctx, cdc.Config{
		Listeners: []net.Listener{l},
		Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
			return func(l cdc.Listing) bool { return l.Entry.NQN == zones[p.Host.NQN] }
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	connect := func(nqn fabrics.NQN) *nvmetcp.Client {
		client, err := nvmetcp.Dial(ctx, netip.MustParseAddrPort(l.Addr().String()), nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn)})
		if err != nil {
			log.Fatal(err)
		}
		return client
	}

	array := connect("nqn.2026-01.org.example:array")
	defer array.Close()
	port := netip.MustParseAddrPort("192.0.2.7:4420")
	entries := []fabrics.Entry{{NQN: db, Transport: fabrics.TCP, Addr: port}, {NQN: web, Transport: fabrics.TCP, Addr: port}}
	if err := array.Register(ctx, nvmetcp.Registration{Entries: entries}); err != nil {
		log.Fatal(err)
	}

	host := connect(db + "-host")
	defer host.Close()
	page, err := host.ReadLog(ctx, nvmetcp.LogOptions{})
	if err != nil {
		log.Fatal(err)
	}
	for _, e := range page.Entries {
		fmt.Println(e.NQN, e.Addr)
	}
	// Output: nqn.2026-01.org.example:db 192.0.2.7:4420
}

// One process serves two fabrics, with a CDC for each so that they stay apart.
func ExampleStart_twoFabrics() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{"eth1", "eth2"}})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()
	for link, addr := range map[string]string{"eth1": "192.0.2.1", "eth2": "198.51.100.1"} {
		store, err := boltstore.Open("/var/lib/cdc-" + link + ".db")
		if err != nil {
			log.Fatal(err)
		}
		defer store.Close()
		c, err := cdc.Start(ctx, cdc.Config{
			Controller: nvmeof.Controller{Instance: "switch7-" + link, Addrs: []netip.Addr{netip.MustParseAddr(addr)}},
			Advertise: nvmeof.AdvertiseConfig{
				Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}, Links: []string{link},
			},
			Store: store,
		})
		if err != nil {
			log.Fatal(err)
		}
		defer c.Close()
	}
	<-ctx.Done()
}
