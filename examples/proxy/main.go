// Proxy makes discovery controllers known beyond their own link, in either of the
// two ways of TP8009.
//
// As an mDNS NVMe-oF proxy it answers on -iface for the controllers of a list, of
// another link or of a DNS domain:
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
	"errors"
	"flag"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/proxy"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := exitCode(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func exitCode(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	s, err := parseFlags(args, stderr)
	if errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	}
	level := slog.LevelWarn
	if s.verbose {
		level = slog.LevelDebug
	}
	if err := run(ctx, s, stdout, slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: level}))); err != nil && ctx.Err() == nil {
		fmt.Fprintln(stderr, "proxy:", err)
		if errors.Is(err, dnssd.ErrInvalid) {
			return 2
		}
		return 1
	}
	return 0
}

func run(ctx context.Context, s settings, stdout io.Writer, logger *slog.Logger) error {
	s.dns.Logger, s.proxy.Logger = logger, logger
	var controllers iter.Seq2[nvmeof.Event, error]
	if s.list != "" {
		list, err := nvmeof.ReadList(s.list)
		if err != nil {
			return errors.New(err.Error()) // a bad line is not a bad flag
		}
		controllers = list.Watch(ctx)
	}
	var sources []dnssd.Browser
	if s.fromDNS() {
		client, err := unicast.New(s.dns)
		if err != nil {
			return err
		}
		defer client.Close()
		sources = append(sources, client)
	}
	if len(s.fromLinks) > 0 {
		source, err := mdns.Listen(ctx, mdns.Config{Links: s.fromLinks, Logger: logger})
		if err != nil {
			return err
		}
		defer source.Close()
		sources = append(sources, source)
	}
	node, err := mdns.Listen(ctx, mdns.Config{Links: s.links, Logger: logger})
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
		fmt.Fprintf(stdout, "serving %v on %v\n", s.proxy.Zone, server.Addr())
	}
	if sources != nil {
		all := nvmeof.Query{Select: nvmeof.Listed | nvmeof.CDCs | nvmeof.Pulls}
		controllers = nvmeof.Discover(ctx, dnssd.MultiBrowser(sources...), all)
	}
	if controllers == nil {
		<-ctx.Done()
		return nil
	}
	return nvmeof.Relay(ctx, controllers, node, nvmeof.RelayConfig{Links: s.links, Logger: logger})
}
