package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

type settings struct {
	cdc             cdc.Config
	dns             unicast.Config
	state           string
	noMDNS, verbose bool
}

// parseFlags prints why a command line is bad.
func parseFlags(args []string, stderr io.Writer) (s settings, err error) {
	c := &s.cdc.Controller
	f := flag.NewFlagSet("cdc", flag.ContinueOnError)
	f.SetOutput(stderr)
	f.StringVar(&s.state, "state", "", "keep the registrations in `FILE` (default: in memory, lost on exit)")
	f.DurationVar(&s.cdc.Retention, "retention", 24*time.Hour, "how long to keep what a silent host or DDC registered; below zero is for ever")
	f.BoolVar(&s.cdc.Advertise.NoPullSubtype, "no-ddcpull", false, "pull only after a kickstart")
	f.StringVar(&c.Instance, "name", "", "`INSTANCE` name (default: from the machine's name)")
	f.StringVar((*string)(&c.NQN), "nqn", "", "unique discovery `NQN` (default: from the machine's id and -name)")
	f.TextVar(&c.Host, "host", dnssd.Name{}, "host `LABEL` to advertise; without one it is made from the machine's name")
	port := f.Uint("port", fabrics.DiscoveryPort, "TCP port to listen on")
	f.Func("addr", "listen at and advertise only this `IP` (repeatable; default: all)", func(text string) error {
		a, err := netip.ParseAddr(text)
		c.Addrs = append(c.Addrs, a)
		return err
	})
	f.BoolVar(&s.noMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.dns.Links))
	f.Func("dns", "also publish through the DNS server at `HOST:PORT`", appendTo(&s.dns.Servers))
	f.StringVar(&s.dns.KeyFile, "key", "", "TSIG key `FILE`, from tsig-keygen or keymgr")
	f.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.BoolVar(&s.dns.AllowLocal, "dns-local", false, "publish loopback and link-local addresses in DNS too")
	f.BoolVar(&s.verbose, "v", false, "log to standard error")
	if err := f.Parse(args); err != nil {
		return s, err
	}
	switch {
	case f.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", f.Arg(0))
	case *port == 0 || *port > 65535:
		err = fmt.Errorf("invalid port %d: it must be 1 to 65535", *port)
	case s.cdc.Retention == 0:
		err = errors.New("-retention must not be zero, or hosts would drop storage at each hiccup")
	case s.dns.Domain.IsZero() && (s.dns.KeyFile != "" || len(s.dns.Servers) > 0):
		err = errors.New("-dns and -key need -domain")
	}
	if err != nil {
		fmt.Fprintln(stderr, "cdc:", err)
	}
	c.Port = uint16(*port)
	s.dns.Host, _ = c.Host.Cut()
	return s, err
}

func appendTo(list *[]string) func(string) error {
	return func(s string) error { *list = append(*list, s); return nil }
}
