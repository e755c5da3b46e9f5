// Host finds NVMe-oF subsystems and has the Linux kernel connect those that
// are allowed. It prints a line for each change. The connections outlive it.
//
//	host -allow 'nqn.2026-01.org.example:*'
//
// With -dry-run it lists what it would connect, on any system and without root.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/host/nvmecli"
)

func main() {
	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := run(ctx, parseFlags(os.Args[1:]), os.Stdout)
	if errors.Is(err, dnssd.ErrInvalid) || errors.Is(err, fabrics.ErrInvalid) {
		usage("%v", err)
	} else if err != nil && ctx.Err() == nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, s settings, out io.Writer) error {
	if s.configDir != "" {
		problems, err := nvmecli.Configure(s.configDir, &s.view, &s.connect)
		if err != nil {
			return errors.New(err.Error()) // A bad file is no bad flag.
		}
		for _, p := range problems {
			log.Print(p)
		}
	}
	if len(s.dns.Servers) > 0 || !s.dns.Domain.IsZero() {
		client, err := unicast.New(s.dns)
		if err != nil {
			return err
		}
		defer client.Close()
		s.view.Browsers = append(s.view.Browsers, client)
	}
	if !s.noMDNS {
		node, err := mdns.Listen(ctx, s.mdns)
		if err != nil {
			return err
		}
		defer node.Close()
		s.view.Browsers = append(s.view.Browsers, node)
	}
	view, err := host.Start(ctx, s.view)
	if err != nil {
		return err
	}
	defer view.Close()
	if !s.dryRun {
		connector, err := host.Connect(ctx, view, s.connect)
		if err != nil {
			return err
		}
		defer connector.Close()
		for _, conflict := range host.Conflicts() {
			log.Print(conflict)
		}
		go report(ctx, connector, s, out)
	}
	fmt.Fprintf(out, "host %q\n", view.Host().NQN)
	for ev, err := range view.Watch(ctx) {
		if err != nil {
			log.Print(err)
			continue
		}
		verdict := "not allowed"
		if s.connect.Allow(ev.Path) {
			verdict = "allowed"
		}
		if ev.Path.Stale() {
			verdict += ", stale"
		}
		fmt.Fprintf(out, "path %v: %v: %s, from %v\n", ev.Kind, ev.Path, verdict, ev.Path.Sources)
	}
	return nil
}

// report prints the changes to the connections.
func report(ctx context.Context, connector *host.Connector, s settings, out io.Writer) {
	for ev, err := range connector.Watch(ctx) {
		switch c := ev.Connection; {
		case err != nil:
			log.Print(err)
		case ev.Kind == dnssd.Removed:
			fmt.Fprintf(out, "connection removed: %v: %s gone\n", c.Path, c.Controller)
		default:
			fmt.Fprintf(out, "connection %v: %v\n", ev.Kind, c)
			if ev.Kind == dnssd.Added && c.Adopted && c.LossTimeout != 0 && !s.connect.Options(c.Path).OverrideLossTimeout {
				log.Printf("%s gives up after an outage of %v; -ctrl-loss-tmo changes that", c.Controller, max(c.LossTimeout, 0))
			}
		}
	}
}
