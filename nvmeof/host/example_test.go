package host_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// List what a discovery controller offers. Config.Browsers would find the
// controller without an address.
func ExampleStart() {
	array, addr := startArray()
	defer array.Close()

	ctx := context.Background()
	view, err := host.Start(ctx, host.Config{
		Static: []host.Address{{Addr: addr}},
		Host:   fabrics.HostFor("nqn.2026-01.org.example:host1"),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer view.Close()
	for ev, err := range view.Watch(ctx) {
		if err == nil {
			fmt.Println(ev.Kind, ev.Path)
			break
		}
	}
	// Output: added "nqn.2026-01.org.example:vol1" over tcp at 192.0.2.7:4420
}

// Connect one vendor's volumes, on the storage network only.
func ExampleConnect() {
	ctx := context.Background()
	view, err := host.Start(ctx, host.Config{
		Static: []host.Address{{Addr: netip.MustParseAddrPort("192.0.2.7:8009")}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer view.Close()

	named, storage := host.AllowNQNs("nqn.2026-01.org.example:*"), netip.MustParsePrefix("192.0.2.0/24")
	connector, err := host.Connect(ctx, view, host.ConnectConfig{
		Allow:   func(p host.Path) bool { return named(p) && storage.Contains(p.Entry.Addr.Addr()) },
		Options: func(host.Path) host.Options { return host.Options{DataDigest: true} },
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer connector.Close()
	for ev, err := range connector.Watch(ctx) {
		if err != nil {
			log.Print(err)
			continue
		}
		fmt.Println(ev.Kind, ev.Connection.Path, ev.Connection.Devices)
	}
}

func startArray() (*nvmetcp.Server, netip.AddrPort) {
	server, err := nvmetcp.NewServer(nvmetcp.ServerConfig{})
	if err == nil {
		err = server.SetEntries([]fabrics.Entry{{
			NQN: "nqn.2026-01.org.example:vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420"),
		}})
	}
	if err != nil {
		log.Fatal(err)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = server.Serve(l) }()
	return server, l.Addr().(*net.TCPAddr).AddrPort()
}
