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
	"iter"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

func main() {
	s := parseFlags()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := run(ctx, s, os.Stdout, os.Stderr)
	if err == nil || ctx.Err() != nil {
		return
	}
	fmt.Fprintln(os.Stderr, err)
	if errors.Is(err, fabrics.ErrInvalid) || errors.Is(err, dnssd.ErrInvalid) {
		os.Exit(2)
	}
	os.Exit(1)
}

func run(ctx context.Context, s settings, stdout, stderr io.Writer) error {
	var logger *slog.Logger
	if s.verbose {
		logger = slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	s.view.Logger, s.dns.Logger = logger, logger
	if len(s.dns.Servers) > 0 || !s.dns.Domain.IsZero() {
		client, err := unicast.New(s.dns)
		if err != nil {
			return err
		}
		defer client.Close()
		s.view.Browsers = append(s.view.Browsers, client)
	}
	if !s.noMDNS {
		node, err := mdns.Listen(ctx, mdns.Config{Links: s.links, Logger: logger})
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

	allow := host.AllowNQNs(s.allow...)
	var printing sync.WaitGroup
	if !s.dryRun {
		connector, err := host.Connect(ctx, view, host.ConnectConfig{
			Allow:   allow,
			Options: func(host.Path) host.Options { return s.options },
			Prune:   s.prune,
			Logger:  logger,
		})
		if err != nil {
			return err
		}
		defer connector.Close()
		printing.Go(func() { show(stdout, stderr, connector.Watch(ctx), describeConnection) })
	}
	fmt.Fprintf(stdout, "host %q\n", view.Host().NQN)
	show(stdout, stderr, view.Watch(ctx), func(ev host.Event) string { return describePath(ev, allow(ev.Path)) })
	printing.Wait()
	return nil
}

func show[E any](stdout, stderr io.Writer, events iter.Seq2[E, error], describe func(E) string) {
	for ev, err := range events {
		if err != nil {
			fmt.Fprintln(stderr, err)
			continue
		}
		fmt.Fprintln(stdout, describe(ev))
	}
}

func describePath(ev host.Event, allowed bool) string {
	verdict := "not allowed"
	if allowed {
		verdict = "allowed"
	}
	if ev.Path.Stale() {
		verdict += ", stale"
	}
	var from []string
	for _, s := range ev.Path.Sources {
		from = append(from, s.Addr.String())
		if s.Withdrawn {
			from[len(from)-1] += " (withdrawn)"
		}
	}
	return fmt.Sprintf("path %v: %v: %s, from %s", ev.Kind, ev.Path, verdict, strings.Join(from, " and "))
}

func describeConnection(ev host.ConnectionEvent) string {
	c := ev.Connection
	state := []string{c.Controller, "live"}
	switch {
	case ev.Kind == dnssd.Removed:
		state[1], c.Devices = "gone", nil
	case !c.Live:
		state[1] = "reconnecting"
	}
	if c.Adopted {
		state = append(state, "adopted")
	}
	if !c.Listed {
		state = append(state, "unlisted")
	}
	return fmt.Sprintf("connection %v: %v: %s", ev.Kind, c.Path, strings.Join(append(state, c.Devices...), " "))
}
