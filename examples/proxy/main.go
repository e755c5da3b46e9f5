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
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/proxy"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

type settings struct {
	to, from    mdns.Config
	dns         unicast.Config
	proxy       proxy.Config
	list, serve string
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("proxy: ")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := run(ctx, parseFlags(os.Args[1:]), os.Stdout)
	if errors.Is(err, dnssd.ErrInvalid) {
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
	asIs := func(text string) (string, error) { return text, nil }
	f := flag.NewFlagSet("proxy", flag.ExitOnError)
	f.Func("iface", "answer on, or serve, the interface `NAME` (repeatable; default all)", appendTo(&s.to.Links, asIs))
	f.StringVar(&s.list, "from", "", "answer for the controllers in `FILE`, with lines as discover -json prints")
	f.Func("from-iface", "answer for the controllers on the interface `NAME` (repeatable)", appendTo(&s.from.Links, asIs))
	f.Func("dns", "answer for the controllers that the DNS server at `HOST:PORT` has (repeatable)", appendTo(&s.dns.Servers, asIs))
	f.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of those controllers")
	f.StringVar(&s.serve, "serve", "", "serve DNS clients at `HOST:PORT`")
	f.TextVar(&s.proxy.Zone, "zone", dnssd.Name{}, "the `ZONE` to serve")
	f.Func("ns", "host `NAME` of this proxy, and then of its fellows, for NS records (repeatable)", appendTo(&s.proxy.NameServers, dnssd.ParseName))
	f.Func("clients", "serve only the network `PREFIX` (repeatable; default all)", appendTo(&s.proxy.Clients, netip.ParsePrefix))
	f.IntVar(&s.proxy.QueryRate, "rate", 20, "most multicast `queries` a second that DNS clients can cause")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	level, browses := slog.LevelWarn, len(s.from.Links) > 0 || len(s.dns.Servers) > 0 || !s.dns.Domain.IsZero()
	answersOn := func(link string) bool { return len(s.to.Links) == 0 || slices.Contains(s.to.Links, link) }
	switch {
	case f.NArg() > 0:
		usage("unexpected argument %q", f.Arg(0))
	case s.list == "" && !browses && s.serve == "":
		usage("give -from, -from-iface, -dns with -domain, or -serve with -zone")
	case s.list != "" && browses:
		usage("-from does not go with -from-iface, -dns or -domain; run a proxy for each")
	case (s.serve == "") != s.proxy.Zone.IsZero():
		usage("-serve and -zone go together")
	case s.proxy.QueryRate < 1:
		usage("-rate %d: give 1 or more", s.proxy.QueryRate)
	case slices.ContainsFunc(s.from.Links, answersOn):
		usage("-from-iface needs -iface, with other interfaces to answer on")
	case *verbose:
		level = slog.LevelDebug
	}
	logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
	s.to.Logger, s.from.Logger, s.dns.Logger, s.proxy.Logger = logger, logger, logger, logger
	return s
}

func appendTo[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		v, err := parse(text)
		*list = append(*list, v)
		return err
	}
}

func run(ctx context.Context, s settings, out io.Writer) error {
	var sources []dnssd.Browser
	if len(s.dns.Servers) > 0 || !s.dns.Domain.IsZero() {
		client, err := unicast.New(s.dns)
		if err != nil {
			return err
		}
		defer client.Close()
		sources = append(sources, client)
	}
	if len(s.from.Links) > 0 {
		source, err := mdns.Listen(ctx, s.from)
		if err != nil {
			return err
		}
		defer source.Close()
		sources = append(sources, source)
	}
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
	if sources == nil && s.list == "" {
		<-ctx.Done()
		return nil
	}
	return nvmeof.Relay(ctx, controllers, node, nvmeof.RelayConfig{Links: s.to.Links, Logger: s.to.Logger})
}
