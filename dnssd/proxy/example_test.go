package proxy_test

import (
	"context"
	"log"
	"os"
	"os/signal"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/proxy"
	"github.com/nvmfkit/nvmfkit/mdns"
)

func ExampleListen() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{"eth1"}})
	if err != nil {
		log.Print(err)
		return
	}
	defer node.Close()

	server, err := proxy.Listen(ctx, ":53", node, proxy.Config{
		Zone:        dnssd.MustParseName("rack1.example.org"),
		NameServers: []dnssd.Name{dnssd.MustParseName("proxy1.example.org")},
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer server.Close()
	<-ctx.Done()
}
