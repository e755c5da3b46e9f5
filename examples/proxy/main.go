// Proxy makes discovery controllers known beyond their own link, in either of the
// two ways of TP8009. As an mDNS NVMe-oF proxy it answers on -iface for the
// controllers of a list, of another link or of a DNS domain:
//
//	proxy -iface eth2 -from controllers.json
//	proxy -iface eth2 -from-iface eth1
//	proxy -iface eth2 -dns 192.0.2.53 -domain nvme.example.org
//
// As a discovery proxy (RFC 8766) it serves what is on -iface to DNS clients:
//
//	proxy -iface eth1 -serve :53 -zone rack1.example.org
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/dnssd/proxy"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("proxy: ")
	s := parseFlags(os.Args[1:])
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, s, os.Stdout); ctx.Err() == nil {
		exitIf(err)
	}
}

func run(ctx context.Context, s settings, out io.Writer) error {
	from, err := combined.Listen(ctx, s.from)
	if err != nil {
		return err
	}
	defer from.Close()
	sources := from.Browsers()
	controllers := nvmeof.Discover(ctx, dnssd.MultiBrowser(sources...), nvmeof.Query{Select: nvmeof.Listed | nvmeof.CDCs | nvmeof.Pulls})
	if s.list != "" {
		list, err := nvmeof.ReadList(s.list)
		if err != nil {
			log.Fatal(err) // a bad line is not a bad flag
		}
		controllers = list.Watch(ctx)
	}
	node, err := mdns.Listen(ctx, s.to)
	if err != nil {
		return err
	}
	defer node.Close()
	if s.serve != "" {
		server, err := proxy.Listen(ctx, s.serve, node, s.proxy)
		if err != nil {
			return err
		}
		defer server.Close()
		fmt.Fprintf(out, "serving %v on %v\n", s.proxy.Zone, server.Addr())
	}
	if len(sources) == 0 && s.list == "" {
		<-ctx.Done()
		return nil
	}
	return nvmeof.Relay(ctx, controllers, node, nvmeof.RelayConfig{Links: s.to.Links, Logger: s.to.Logger})
}
