package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

type settings struct {
	ddc                                ddc.Config
	dns                                unicast.Config
	deregister, nvmet, noMDNS, verbose bool
}

// parseFlags prints why a command line is bad.
func parseFlags(args []string, stderr io.Writer) (s settings, err error) {
	c := &s.ddc.Controller
	f := flag.NewFlagSet("ddc", flag.ContinueOnError)
	f.SetOutput(stderr)
	f.StringVar(&c.Instance, "name", "", "`INSTANCE` name (default: from the machine's name)")
	f.TextVar(&c.Host, "host", dnssd.Name{}, "host `LABEL` to advertise; without one it is made from the machine's name")
	port := f.Uint("port", fabrics.DiscoveryPort, "port of the discovery controller")
	f.StringVar((*string)(&c.NQN), "nqn", "", "unique discovery `NQN` (default: from the machine's id and -name)")
	f.TextVar(&c.Transport, "transport", fabrics.TCP, "`tcp|roce|iwarp`; for the last two, something else serves -port")
	f.BoolVar(&s.ddc.External, "external", false, "something else serves -port over TCP")
	f.TextVar(&s.ddc.Advertise.Registration, "register", nvmeof.NoRegistration, "how to register with CDCs: `none|push|pull`")
	f.BoolVar(&s.ddc.Advertise.StayListed, "stay-listed", false, "do not yield to CDCs")
	f.BoolVar(&s.ddc.Advertise.NoPullSubtype, "no-ddcpull", false, "ask for pulls by kickstart alone")
	f.BoolVar(&s.deregister, "deregister", false, "de-register on exit, after which hosts disconnect the subsystems")
	f.Func("cdc", "also register with the CDC at `IP:PORT` (repeatable)", appendTo(&s.ddc.CDCs, netip.ParseAddrPort))
	f.Func("subsystem", "offer the subsystem `NQN@IP:PORT` over -transport (repeatable)", appendTo(&s.ddc.Exports, parseSubsystem))
	f.BoolVar(&s.nvmet, "nvmet", false, "offer what the Linux kernel target serves")
	f.Func("addr", "listen at and advertise only this `IP` (repeatable; default: all)", appendTo(&c.Addrs, netip.ParseAddr))
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.dns.Links, asIs))
	f.BoolVar(&s.noMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("dns", "also publish through the DNS server at `HOST:PORT`", appendTo(&s.dns.Servers, asIs))
	f.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.StringVar(&s.dns.KeyFile, "key", "", "TSIG key `FILE`, from tsig-keygen or keymgr")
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
	case s.dns.Domain.IsZero() && (s.dns.KeyFile != "" || len(s.dns.Servers) > 0):
		err = errors.New("-dns and -key need -domain")
	}
	if err != nil {
		fmt.Fprintln(stderr, "ddc:", err)
	}
	c.Port = uint16(*port)
	s.dns.Host, _ = c.Host.Cut()
	for i := range s.ddc.Exports {
		s.ddc.Exports[i].Entry.Transport = c.Transport
	}
	return s, err
}

func appendTo[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		v, err := parse(s)
		*list = append(*list, v)
		return err
	}
}

func asIs(s string) (string, error) { return s, nil }

func parseSubsystem(s string) (x ddc.Export, err error) {
	at := strings.LastIndex(s, "@")
	if at < 0 {
		return x, errors.New("it must be NQN@IP:PORT")
	}
	x.Entry = fabrics.Entry{NQN: fabrics.NQN(s[:at]), Transport: fabrics.TCP}
	if x.Entry.Addr, err = netip.ParseAddrPort(s[at+1:]); err != nil {
		return x, err
	}
	return x, cmp.Or(x.Entry.NQN.Validate(), x.Entry.Validate())
}
