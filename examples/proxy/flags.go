package main

import (
	"errors"
	"flag"
	"log"
	"log/slog"
	"net/netip"
	"os"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/dnssd/proxy"
	"github.com/nvmfkit/nvmfkit/mdns"
)

type settings struct {
	from        combined.Config
	to          mdns.Config
	proxy       proxy.Config
	list, serve string
}

func parseFlags(args []string) (s settings) {
	asIs := func(text string) (string, error) { return text, nil }
	f := flag.NewFlagSet("proxy", flag.ExitOnError)
	f.Func("iface", "answer on, or serve, the interface `NAME` (repeatable; default all)", appendTo(&s.to.Links, asIs))
	f.StringVar(&s.list, "from", "", "answer for the controllers in `FILE`, with lines as discover -json prints")
	f.Func("from-iface", "answer for the controllers on the interface `NAME` (repeatable)", appendTo(&s.from.Links, asIs))
	f.Func("dns", "answer for the controllers that the DNS server at `HOST:PORT` has (repeatable)", appendTo(&s.from.DNS.Servers, asIs))
	f.TextVar(&s.from.DNS.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of those controllers")
	f.StringVar(&s.serve, "serve", "", "serve DNS clients at `HOST:PORT`")
	f.TextVar(&s.proxy.Zone, "zone", dnssd.Name{}, "the `ZONE` to serve")
	f.Func("ns", "host `NAME` of this proxy, and then of its fellows, for NS records (repeatable)", appendTo(&s.proxy.NameServers, dnssd.ParseName))
	f.Func("clients", "serve only the network `PREFIX` (repeatable; default all)", appendTo(&s.proxy.Clients, netip.ParsePrefix))
	f.IntVar(&s.proxy.QueryRate, "rate", 20, "most multicast `queries` a second that DNS clients can cause")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	level, browses := slog.LevelWarn, len(s.from.Links) > 0 || len(s.from.DNS.Servers) > 0 || !s.from.DNS.Domain.IsZero()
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
	s.to.Logger, s.from.Logger, s.proxy.Logger = logger, logger, logger
	s.from.NoMDNS = len(s.from.Links) == 0
	return s
}

func appendTo[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		v, err := parse(text)
		*list = append(*list, v)
		return err
	}
}

// exitIf ends the program after a failure, with code 2 if a flag is the cause.
func exitIf(err error) {
	switch {
	case errors.Is(err, dnssd.ErrInvalid):
		usage("%v", err)
	case err != nil:
		log.Fatal(err)
	}
}

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}
