package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/proxy"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
)

type settings struct {
	links, fromLinks []string
	list, serve      string
	dns              unicast.Config
	proxy            proxy.Config
	verbose          bool
}

// parseFlags has told the user of any error that it returns.
func parseFlags(args []string, stderr io.Writer) (s settings, err error) {
	text := func(s string) (string, error) { return s, nil }
	flags := flag.NewFlagSet("proxy", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Func("iface", "answer on, or serve, the interface `NAME` (repeatable; default all)", appendTo(&s.links, text))
	flags.StringVar(&s.list, "from", "", "answer for the controllers in `FILE`, with lines as discover -json prints")
	flags.Func("from-iface", "answer for the controllers on the interface `NAME` (repeatable)", appendTo(&s.fromLinks, text))
	flags.Func("dns", "answer for the controllers that the DNS server at `HOST:PORT` has (repeatable)", appendTo(&s.dns.Servers, text))
	flags.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of those controllers")
	flags.StringVar(&s.serve, "serve", "", "serve DNS clients at `HOST:PORT`")
	flags.TextVar(&s.proxy.Zone, "zone", dnssd.Name{}, "the `ZONE` to serve")
	flags.Func("ns", "host `NAME` of this proxy, and then of its fellows, for NS records (repeatable)", appendTo(&s.proxy.NameServers, dnssd.ParseName))
	flags.Func("clients", "serve only the network `PREFIX` (repeatable; default all)", appendTo(&s.proxy.Clients, netip.ParsePrefix))
	flags.IntVar(&s.proxy.QueryRate, "rate", 20, "most multicast `queries` a second that DNS clients can cause")
	flags.BoolVar(&s.verbose, "v", false, "log to standard error")
	if err := flags.Parse(args); err != nil {
		return s, err
	}
	if err = s.check(); flags.NArg() > 0 {
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	if err != nil {
		fmt.Fprintln(stderr, "proxy:", err)
	}
	return s, err
}

func (s settings) fromDNS() bool { return len(s.dns.Servers) > 0 || !s.dns.Domain.IsZero() }

func (s settings) check() error {
	browses := len(s.fromLinks) > 0 || s.fromDNS()
	_, port, _ := net.SplitHostPort(s.serve)
	_, portErr := strconv.ParseUint(port, 10, 16)
	switch {
	case s.list == "" && !browses && s.serve == "":
		return errors.New("give -from, -from-iface, -dns with -domain, or -serve with -zone")
	case s.list != "" && browses:
		return errors.New("-from does not go with -from-iface, -dns or -domain; run a proxy for each")
	case (s.serve == "") != s.proxy.Zone.IsZero():
		return errors.New("-serve and -zone go together")
	case s.serve != "" && portErr != nil:
		return fmt.Errorf("-serve %q: give HOST:PORT, or :PORT for every address", s.serve)
	case s.proxy.QueryRate < 1:
		return fmt.Errorf("-rate %d: give 1 or more", s.proxy.QueryRate)
	case len(s.fromLinks) > 0 && (len(s.links) == 0 || slices.ContainsFunc(s.links, func(l string) bool { return slices.Contains(s.fromLinks, l) })):
		return errors.New("-from-iface needs -iface, with other interfaces to answer on")
	}
	return nil
}

func appendTo[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		v, err := parse(s)
		*list = append(*list, v)
		return err
	}
}
