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
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

type settings struct {
	mdns           mdns.Config
	dns            unicast.Config
	view           host.Config
	connect        host.ConnectConfig
	dryRun, noMDNS bool
}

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

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}

func parseFlags(args []string) (s settings) {
	var patterns []string
	var options host.Options
	f := flag.NewFlagSet("host", flag.ExitOnError)
	f.Func("allow", "connect subsystems whose NQN matches `PATTERN`, where * is any text (required, repeatable)", appendTo(&patterns))
	f.BoolVar(&s.dryRun, "dry-run", false, "list the subsystems, and connect none")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.mdns.Links))
	f.BoolVar(&s.noMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("dns", "also browse through the DNS server at `HOST:PORT`", appendTo(&s.dns.Servers))
	f.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.Func("static", "also use the discovery controller at `[TRANSPORT@]IP[:PORT]` (repeatable)", func(v string) error {
		a, err := host.ParseAddress(v)
		s.view.Static = append(s.view.Static, a)
		return err
	})
	f.StringVar((*string)(&s.view.Host.NQN), "hostnqn", "", "this host's `NQN` (default: from /etc/nvme)")
	f.BoolVar(&s.connect.Prune, "prune", false, "disconnect what this run connected, once no log has listed it for 2 minutes")
	f.IntVar(&options.IOQueues, "io-queues", 0, "I/O queues of a connection (default: one a processor)")
	f.BoolVar(&options.HeaderDigest, "header-digest", false, "check headers with CRC-32C over TCP")
	f.BoolVar(&options.DataDigest, "data-digest", false, "check data with CRC-32C over TCP")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	switch {
	case f.NArg() > 0:
		usage("unexpected argument %q", f.Arg(0))
	case len(patterns) == 0 || slices.Contains(patterns, ""):
		usage("-allow is required, since anyone can advertise a subsystem, and must not be empty; -allow '*' accepts all")
	case options.IOQueues < 0:
		usage("-io-queues must not be negative")
	case *verbose:
		logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
		s.mdns.Logger, s.dns.Logger, s.view.Logger, s.connect.Logger = logger, logger, logger, logger
	}
	s.connect.Allow = host.AllowNQNs(patterns...)
	s.connect.Options = func(host.Path) host.Options { return options }
	return s
}

func appendTo(list *[]string) func(string) error {
	return func(v string) error { *list = append(*list, v); return nil }
}

func run(ctx context.Context, s settings, out io.Writer) error {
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
		go func() {
			for ev, err := range connector.Watch(ctx) {
				if err != nil {
					log.Print(err)
				} else if ev.Kind == dnssd.Removed {
					fmt.Fprintf(out, "connection removed: %v: %s gone\n", ev.Connection.Path, ev.Connection.Controller)
				} else {
					fmt.Fprintf(out, "connection %v: %v\n", ev.Kind, ev.Connection)
				}
			}
		}()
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
