package main

import (
	"errors"
	"flag"
	"fmt"
	"os"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

type settings struct {
	allow, links                   []string
	dryRun, noMDNS, prune, verbose bool

	dns     unicast.Config
	view    host.Config
	options host.Options
}

// parseFlags exits with 2 if the command line is bad.
func parseFlags() (s settings) {
	flag.Func("allow", "connect subsystems whose NQN matches `PATTERN`, where * is any text (required, repeatable)", appendTo(&s.allow))
	flag.BoolVar(&s.dryRun, "dry-run", false, "list the subsystems, and connect none")
	flag.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.links))
	flag.BoolVar(&s.noMDNS, "no-mdns", false, "do not use mDNS")
	flag.Func("dns", "also browse through the DNS server at `HOST:PORT`", appendTo(&s.dns.Servers))
	flag.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	flag.Func("static", "also use the discovery controller at `[TRANSPORT@]IP[:PORT]` (repeatable)", func(text string) error {
		a, err := host.ParseAddress(text)
		s.view.Static = append(s.view.Static, a)
		return err
	})
	flag.StringVar((*string)(&s.view.Host.NQN), "hostnqn", "", "this host's `NQN` (default: from /etc/nvme)")
	flag.BoolVar(&s.prune, "prune", false, "disconnect what this run connected, once no log has listed it for 2 minutes")
	flag.IntVar(&s.options.IOQueues, "io-queues", 0, "I/O queues of a connection (default: one a processor)")
	flag.BoolVar(&s.options.HeaderDigest, "header-digest", false, "check headers with CRC-32C over TCP")
	flag.BoolVar(&s.options.DataDigest, "data-digest", false, "check data with CRC-32C over TCP")
	flag.BoolVar(&s.verbose, "v", false, "log to standard error")
	flag.Parse()
	switch {
	case flag.NArg() > 0:
		usage("unexpected argument %q", flag.Arg(0))
	case len(s.allow) == 0:
		usage("-allow is required, since anyone can advertise a subsystem; -allow '*' accepts all")
	case s.options.IOQueues < 0:
		usage("-io-queues must not be negative")
	}
	return s
}

func usage(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "host: "+format+"\n", args...)
	os.Exit(2)
}

func appendTo(list *[]string) func(string) error {
	return func(s string) error {
		if s == "" {
			return errors.New("it is empty")
		}
		*list = append(*list, s)
		return nil
	}
}
