// Discover lists the NVMe-oF discovery controllers on the local links, or in a DNS
// zone.
//
//	discover -log
//	discover -watch -json -iface eth1
//	discover -dns 192.0.2.53:53 -domain san.example.org
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

type settings struct {
	timeout          time.Duration
	watch, json, log bool
	mdns             mdns.Config
	dns              unicast.Config
	client           nvmetcp.ClientConfig
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("discover: ")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := run(ctx, parseFlags(os.Args[1:]), os.Stdout)
	if errors.Is(err, dnssd.ErrInvalid) {
		usage(err.Error())
	} else if err != nil && !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

func usage(problem string) {
	log.Print(problem)
	os.Exit(2)
}

func parseFlags(args []string) (s settings) {
	f := flag.NewFlagSet("discover", flag.ExitOnError)
	f.DurationVar(&s.timeout, "timeout", 2*time.Second, "how long to look; with -watch, for ever unless this is given")
	f.BoolVar(&s.watch, "watch", false, "print each change as it happens")
	f.BoolVar(&s.json, "json", false, "print one JSON object a line")
	f.BoolVar(&s.log, "log", false, "also read the discovery log of each controller that speaks TCP")
	f.Func("hostnqn", "read logs as the host with this `NQN` (default: a random one)", func(v string) (err error) {
		s.client.Host.NQN, err = fabrics.ParseNQN(v)
		return err
	})
	var keys keyfile.Config
	f.TextVar(&keys.Secrets, "secrets", keys.Secrets, "read logs with the secrets of -hostnqn in `FILE`")
	f.TextVar(&keys.TLSKeys, "tls-keys", keys.TLSKeys, "read logs over TLS, with the keys of -hostnqn in `FILE`")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.mdns.Links))
	f.Func("dns", "ask the DNS server at `HOST:PORT` instead of using mDNS", appendTo(&s.dns.Servers))
	f.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	if f.NArg() > 0 || s.timeout <= 0 {
		usage("it takes no arguments, and -timeout must be above zero")
	}
	var err error
	if s.client.Credentials, s.client.TLSKeys, err = keyfile.Load(keys); err != nil {
		usage(err.Error())
	}
	timed := !s.watch
	f.Visit(func(f *flag.Flag) { timed = timed || f.Name == "timeout" })
	if !timed {
		s.timeout = math.MaxInt64
	}
	if *verbose {
		logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
		s.mdns.Logger, s.dns.Logger, s.client.Logger = logger, logger, logger
	}
	s.client.Timeout, s.client.KeepAlive = 2*time.Second, -1
	return s
}

func appendTo(list *[]string) func(string) error {
	return func(v string) error { *list = append(*list, v); return nil }
}

func run(ctx context.Context, s settings, out io.Writer) (err error) {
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
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if !s.json {
		fmt.Fprintf(table, row, "EVENT", "ROLE", "TRANSPORT", "INTERFACE", "INSTANCE", "NQN", "ADDRESSES")
	}
	if s.watch {
		for ev, err := range events {
			if err != nil {
				log.Print(err)
			} else if err := s.show(ctx, table, ev); err != nil {
				return err
			}
		}
		return table.Flush()
	}
	var failure error
	found := nvmeof.Collect(events, func(err error) {
		if errors.Is(err, nvmeof.ErrUnusable) {
			log.Print(err)
		} else {
			failure = err
		}
	})
	if failure != nil && len(found) == 0 && ctx.Err() == nil {
		return failure
	} else if failure != nil {
		log.Print(failure)
	}
	return s.show(ctx, table, found...)
}

// The least widths keep the lines of -watch under each other.
const row = "%-7v\t%-8v\t%-9v\t%-9v\t%-32v\t%-68v\t%v\n"

// show prints events, with their logs if those are wanted.
func (s settings) show(ctx context.Context, table *tabwriter.Writer, events ...nvmeof.Event) error {
	reports := make([]nvmeof.Report, len(events))
	var readers sync.WaitGroup
	slots := make(chan struct{}, 32)
	for i, ev := range events {
		reports[i].Event = ev
		if s.log && ev.Kind != dnssd.Removed && ev.Controller.Transport == fabrics.TCP {
			slots <- struct{}{}
			readers.Go(func() { reports[i].Entries = s.readLog(ctx, ev); <-slots })
		}
	}
	readers.Wait()
	for _, r := range reports {
		if s.json {
			if err := json.NewEncoder(table).Encode(r); err != nil {
				return err
			}
			continue
		}
		c, role := r.Event.Controller, r.Event.Controller.Role.String()
		if c.Pull {
			role += ",pull"
		}
		fmt.Fprintf(table, row, r.Event.Kind, role, c.Transport, text(r.Event.Link), text(c.Instance), text(c.NQN), inner(fmt.Sprint(c.AddrPorts())))
		for _, e := range r.Entries {
			fmt.Fprintf(table, row, "", "", e.Transport, "", "  "+e.Kind.String(), text(e.NQN), e.Addr)
		}
	}
	return table.Flush()
}

// text escapes what a terminal or a table would not show as it is.
func text[S ~string](s S) string { return inner(strconv.Quote(string(s))) }

func inner(s string) string { return s[1 : len(s)-1] }

// readLog returns the subsystems and referrals of a controller, or nil if it could not.
func (s settings) readLog(ctx context.Context, ev nvmeof.Event) []fabrics.Entry {
	s.client.Link = ev.Link
	var page nvmetcp.Log
	client, err := nvmetcp.DialAny(ctx, ev.Controller.AddrPorts(), s.client)
	if err == nil {
		defer client.Close()
		page, err = client.ReadLog(ctx, nvmetcp.LogOptions{})
	}
	if err != nil {
		log.Printf("log of %q: %v", ev.Controller.Instance, err)
		return nil
	}
	return slices.DeleteFunc(append([]fabrics.Entry{}, page.Entries...), func(e fabrics.Entry) bool { return e.Kind == fabrics.CurrentDiscovery })
}
