package nvmetcp_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var volume = fabrics.Entry{
	NQN:       "nqn.2026-01.org.example:vol1",
	Transport: fabrics.TCP,
	Addr:      netip.MustParseAddrPort("192.0.2.7:4420"),
}

// serve starts a server on a loopback port.
func serve(cfg nvmetcp.ServerConfig) (*nvmetcp.Server, netip.AddrPort) {
	server, err := nvmetcp.NewServer(cfg)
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

// A host connects to a discovery controller, hears of a change and reads the log.
func Example() {
	ctx := context.Background()
	server, addr := serve(nvmetcp.ServerConfig{})
	defer server.Close()

	client, err := nvmetcp.Dial(ctx, addr, nvmetcp.ClientConfig{})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	if err := server.SetEntries([]fabrics.Entry{volume}); err != nil {
		log.Fatal(err)
	}
	for event, err := range client.Watch(ctx) {
		if err != nil {
			log.Fatal(err)
		}
		page, err := client.ReadLog(ctx, nvmetcp.LogOptions{})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(event.Kind, page.Entries[0].NQN, page.Entries[0].Addr)
		break
	}
	// Output: log changed nqn.2026-01.org.example:vol1 192.0.2.7:4420
}

func ExampleClient_Register() {
	ctx := context.Background()
	server, addr := serve(nvmetcp.ServerConfig{
		Role: fabrics.CDC,
		Register: func(_ context.Context, p nvmetcp.Peer, r nvmetcp.Registration) error {
			fmt.Println(p.Host.NQN, r.Task, r.Entries[0].NQN)
			return nil
		},
	})
	defer server.Close()

	client, err := nvmetcp.Dial(ctx, addr, nvmetcp.ClientConfig{
		Host: fabrics.Host{NQN: "nqn.2026-01.org.example:array"},
		Role: fabrics.DDC,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	if err := client.Register(ctx, nvmetcp.Registration{Entries: []fabrics.Entry{volume}}); err != nil {
		log.Fatal(err)
	}
	// Output: nqn.2026-01.org.example:array register nqn.2026-01.org.example:vol1
}

func ExampleKickstart() {
	server, addr := serve(nvmetcp.ServerConfig{
		NQN:  "nqn.2026-01.org.example:cdc",
		Role: fabrics.CDC,
		Kickstart: func(_ context.Context, _ nvmetcp.Peer, req nvmetcp.KickstartRequest) error {
			fmt.Println("asked to pull from", req.Addrs)
			return nil
		},
	})
	defer server.Close()

	cdc, err := nvmetcp.Kickstart(context.Background(), addr, nvmetcp.ClientConfig{}, nvmetcp.KickstartRequest{
		Addrs:   []netip.AddrPort{netip.AddrPortFrom(netip.Addr{}, fabrics.DiscoveryPort)},
		Entries: 1,
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("expecting", cdc)
	// Output:
	// asked to pull from [127.0.0.1:8009]
	// expecting nqn.2026-01.org.example:cdc
}
