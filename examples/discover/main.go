// Discover lists the NVMe-oF discovery controllers on the local links, or in a DNS
// zone.
//
//	discover -log
//	discover -watch -json -iface eth1
//	discover -dns 192.0.2.53:53 -domain san.example.org
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

type settings struct {
	timeout                   time.Duration
	watch, json, log, verbose bool
	mdns                      mdns.Config
	dns                       unicast.Config
	client                    nvmetcp.ClientConfig
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var s settings
	flags := flag.NewFlagSet("discover", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.DurationVar(&s.timeout, "timeout", 2*time.Second, "how long to look; with -watch, for ever unless this is given")
	flags.BoolVar(&s.watch, "watch", false, "print each change as it happens")
	flags.BoolVar(&s.json, "json", false, "print one JSON object a line")
	flags.BoolVar(&s.log, "log", false, "also read the discovery log of each controller that speaks TCP")
	flags.StringVar((*string)(&s.client.Host.NQN), "hostnqn", "", "read logs as the host with this `NQN` (default: a random one)")
	flags.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.mdns.Links))
	flags.Func("dns", "ask the DNS server at `HOST:PORT` instead of using mDNS", appendTo(&s.dns.Servers))
	flags.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	flags.BoolVar(&s.verbose, "v", false, "log to standard error")
	if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	} else if flags.NArg() > 0 || s.timeout <= 0 {
		fmt.Fprintln(stderr, "discover: it takes no arguments, and -timeout must be above zero")
		return 2
	}
	timed := !s.watch
	flags.Visit(func(f *flag.Flag) { timed = timed || f.Name == "timeout" })
	if !timed {
		s.timeout = math.MaxInt64
	}
	if s.verbose {
		logger := slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
		s.mdns.Logger, s.dns.Logger, s.client.Logger = logger, logger, logger
	}
	err := discover(ctx, s, newPrinter(s, stdout, stderr))
	if err == nil {
		return 0
	}
	if fmt.Fprintln(stderr, "discover:", err); errors.Is(err, dnssd.ErrInvalid) {
		return 2
	}
	return 1
}

func appendTo(list *[]string) func(string) error {
	return func(s string) error { *list = append(*list, s); return nil }
}

func discover(ctx context.Context, s settings, p *printer) (err error) {
	var browser interface {
		dnssd.Browser
		io.Closer
	}
	if len(s.dns.Servers) > 0 || !s.dns.Domain.IsZero() {
		browser, err = unicast.New(s.dns)
	} else {
		browser, err = mdns.Listen(ctx, s.mdns)
	}
	if err != nil {
		return err
	}
	defer browser.Close()

	looking, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	events := nvmeof.Discover(looking, browser, nvmeof.Query{})
	if s.watch {
		for ev, err := range events {
			if err != nil {
				p.warn(err)
			} else if err := p.print(ctx, ev); err != nil {
				return err
			}
		}
		return p.print(ctx) // the header, if nothing came
	}
	var failure error
	found := nvmeof.Collect(events, func(err error) {
		if errors.Is(err, nvmeof.ErrUnusable) {
			p.warn(err)
		} else {
			failure = err
		}
	})
	if failure != nil && len(found) == 0 {
		return failure
	} else if failure != nil {
		p.warn(failure)
	}
	return p.print(ctx, found...)
}
