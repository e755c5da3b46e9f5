// Cdc is a centralized discovery controller. It advertises itself, takes the
// registrations of hosts and DDCs, and serves their merged log. It prints a line
// for each change, and an alert if there is another CDC.
//
//	cdc -state /var/lib/cdc.db -iface eth1
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	s, err := parseFlags(args, stderr)
	if errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	}
	if s.verbose {
		s.cdc.Logger = slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	if err = serve(ctx, s, stdout, stderr); err == nil || errors.Is(err, context.Canceled) {
		return 0
	}
	if fmt.Fprintln(stderr, err); errors.Is(err, dnssd.ErrInvalid) {
		return 2
	}
	return 1
}

func serve(ctx context.Context, s settings, stdout, stderr io.Writer) error {
	if s.state != "" {
		store, err := boltstore.Open(s.state)
		if err != nil {
			return err
		}
		defer store.Close()
		s.cdc.Store = store
	}
	ad := &s.cdc.Advertise
	if !s.noMDNS {
		node, err := mdns.Listen(ctx, mdns.Config{Links: s.dns.Links, Logger: s.cdc.Logger})
		if err != nil {
			return err
		}
		defer node.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, node), append(ad.Browsers, node)
	}
	if s.dns.Logger = s.cdc.Logger; !s.dns.Domain.IsZero() {
		client, err := unicast.New(s.dns)
		if err != nil {
			return err
		}
		defer client.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, client), append(ad.Browsers, client)
	}
	c, err := cdc.Start(ctx, s.cdc)
	if err != nil {
		return err
	}

	var wg sync.WaitGroup
	wg.Go(func() {
		if won, err := c.Wait(ctx); err == nil {
			fmt.Fprintf(stdout, "advertising cdc %q on port %d as %s\n", won.Instance, won.Port, won.NQN)
		}
	})
	wg.Go(func() {
		for ev, err := range c.Peers(ctx) {
			if err != nil {
				fmt.Fprintln(stderr, err)
			} else if peer := ev.Controller; peer.Role == fabrics.CDC {
				fmt.Fprintf(stdout, "alert: another CDC %v: %q on %q at %v\n", ev.Kind, peer.Instance, ev.Link, peer.AddrPorts())
			}
		}
	})
	for ev, err := range c.Watch(ctx) {
		if r := ev.Record; err != nil {
			fmt.Fprintln(stderr, err)
		} else {
			fmt.Fprintf(stdout, "record %v: %q subsystems=%d hosts=%d pulled=%t connected=%t\n",
				ev.Kind, r.NQN, len(r.Entries), len(r.Hosts), r.Pull.Addr.IsValid(), ev.Connected)
		}
	}
	wg.Wait()
	return c.Close()
}
