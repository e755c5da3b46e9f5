// Ddc is a direct discovery controller. It serves and advertises the subsystems
// that it is given, or those of the Linux kernel target, and registers them with
// the CDCs that it finds.
//
//	ddc -name port1-SN42-Array -subsystem nqn.2026-01.org.example:vol1@192.0.2.7:4420
//	ddc -nvmet -register push -iface eth1
package main

import (
	"cmp"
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
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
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
		s.ddc.Logger = slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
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
	ad := &s.ddc.Advertise
	if !s.noMDNS {
		node, err := mdns.Listen(ctx, mdns.Config{Links: s.dns.Links, Logger: s.ddc.Logger})
		if err != nil {
			return err
		}
		defer node.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, node), append(ad.Browsers, node)
	}
	if s.dns.Logger = s.ddc.Logger; !s.dns.Domain.IsZero() {
		client, err := unicast.New(s.dns)
		if err != nil {
			return err
		}
		defer client.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, client), append(ad.Browsers, client)
	}
	var target *kernelTarget
	if s.nvmet {
		var err error
		if target, err = openTarget(&s.ddc, s.dns.Links); err != nil {
			return err
		}
	}
	d, err := ddc.Start(ctx, s.ddc)
	if err != nil {
		return err
	}
	defer d.Close()

	var wg sync.WaitGroup
	wg.Go(func() {
		if c, err := d.Wait(ctx); err == nil {
			fmt.Fprintf(stdout, "advertising ddc %q on port %d over %v as %s\n", c.Instance, c.Port, c.Transport, c.NQN)
		}
	})
	if s.nvmet {
		wg.Go(func() { target.follow(ctx, d, stderr) })
	}
	for ev, err := range d.Watch(ctx) {
		switch {
		case err != nil:
			fmt.Fprintln(stderr, err)
		case ev.Kind == dnssd.Removed:
			fmt.Fprintf(stdout, "cdc %q on %q: gone\n", ev.CDC.Instance, ev.Link)
		case ev.Registered:
			fmt.Fprintf(stdout, "cdc %q on %q: registered by %v\n", ev.CDC.Instance, ev.Link, ad.Registration)
		case ev.Err != nil:
			fmt.Fprintf(stdout, "cdc %q on %q: not registered: %v\n", ev.CDC.Instance, ev.Link, ev.Err)
		}
	}
	wg.Wait()
	if s.deregister {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		err = d.Deregister(ctx)
	}
	return cmp.Or(err, d.Close())
}
