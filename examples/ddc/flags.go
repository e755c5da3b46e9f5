package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"log"
	"log/slog"
	"net/netip"
	"os"
	"strings"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
)

type settings struct {
	ddc               ddc.Config
	sd                combined.Config
	deregister, nvmet bool
}

func parseFlags(args []string) (s settings) {
	c := &s.ddc.Controller
	s.ddc.OwnEntry = true
	asIs := func(text string) (string, error) { return text, nil }
	f := flag.NewFlagSet("ddc", flag.ExitOnError)
	f.StringVar(&c.Instance, "name", "", "`INSTANCE` name (default: from the machine's name)")
	f.TextVar(&c.Host, "host", dnssd.Name{}, "host `LABEL` to advertise; without one it is made from the machine's name")
	port := f.Uint("port", fabrics.DiscoveryPort, "port of the discovery controller")
	f.StringVar((*string)(&c.NQN), "nqn", "", "unique discovery `NQN` (default: from the machine's id and -name)")
	f.TextVar(&c.Transport, "transport", fabrics.TCP, "`tcp|roce|iwarp`; for the last two, something else serves -port")
	f.BoolVar(&s.ddc.External, "external", false, "something else serves -port over TCP")
	f.TextVar(&s.ddc.Advertise.Registration, "register", nvmeof.NoRegistration, "how to register with CDCs: `none|push|pull`")
	f.BoolVar(&s.ddc.Advertise.StayListed, "stay-listed", false, "keep advertising on links that have a CDC")
	f.DurationVar(&s.ddc.Advertise.HoldDown, "hold-down", 0, "do not advertise for this long after the start and after a CDC has gone")
	f.BoolVar(&s.ddc.Advertise.YieldInDNS, "dns-yield", false, "stop advertising at the DNS server too while there is a CDC")
	var hosts []fabrics.NQN
	f.Func("allow", "show the -subsystem entries only to the host `NQN` (repeatable; default: all)", appendTo(&hosts, fabrics.ParseNQN))
	zone := f.Bool("zone", false, "register restricted subsystems too, with zones for their hosts")
	f.BoolVar(&s.ddc.Advertise.NoPullSubtype, "no-ddcpull", false, "ask for pulls by kickstart alone")
	f.BoolVar(&s.deregister, "deregister", false, "de-register on exit, after which hosts disconnect the subsystems")
	f.Func("cdc", "also register with the CDC at `IP:PORT` (repeatable)", appendTo(&s.ddc.CDCs, netip.ParseAddrPort))
	f.Func("subsystem", "offer the subsystem `NQN@IP:PORT` over -transport; 0.0.0.0 or [::] is each address (repeatable)", appendTo(&s.ddc.Exports, parseSubsystem))
	f.BoolVar(&s.nvmet, "nvmet", false, "offer what the Linux kernel target serves")
	f.Func("addr", "listen at and advertise only this `IP` (repeatable; default: all)", appendTo(&c.Addrs, netip.ParseAddr))
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.sd.Links, asIs))
	f.BoolVar(&s.sd.NoMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("dns", "also publish through the DNS server at `HOST:PORT`", appendTo(&s.sd.DNS.Servers, asIs))
	f.TextVar(&s.sd.DNS.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.StringVar(&s.sd.DNS.KeyFile, "key", "", "TSIG key `FILE`, from tsig-keygen or keymgr")
	f.BoolVar(&s.sd.DNS.AllowLocal, "dns-local", false, "publish loopback and link-local addresses in DNS too")
	var keys keyfile.Config
	f.TextVar(&keys.Secrets, "secrets", keys.Secrets, "require authentication, with the secrets in `FILE`")
	f.TextVar(&keys.TLSKeys, "tls-keys", keys.TLSKeys, "require TLS, with the keys in `FILE`, as nvme tls-key --export writes it")
	openLog := f.Bool("open-log", false, "let hosts that have no secret or key read the log")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	switch {
	case f.NArg() > 0:
		usage("unexpected argument %q", f.Arg(0))
	case *port == 0 || *port > 65535:
		usage("invalid port %d: it must be 1 to 65535", *port)
	case s.sd.DNS.Domain.IsZero() && (s.sd.DNS.KeyFile != "" || len(s.sd.DNS.Servers) > 0):
		usage("-dns and -key need -domain")
	case hosts != nil && len(s.ddc.Exports) == 0:
		usage("-allow needs -subsystem; the kernel target has its own list of hosts")
	case *verbose:
		s.ddc.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	if *zone {
		s.ddc.Policy = ddc.Zoned
	}
	var err error
	if s.ddc.Credentials, s.ddc.TLSKeys, err = keyfile.Load(keys); err != nil {
		log.Fatal(err) // A broken file is no bad flag.
	}
	if *openLog {
		s.ddc.Credentials, s.ddc.TLSOptional = s.ddc.Credentials.AdmitUnknown(), true
	}
	c.Port, s.sd.Logger = uint16(*port), s.ddc.Logger
	s.sd.DNS.Host, _ = c.Host.Cut()
	for i := range s.ddc.Exports {
		x := &s.ddc.Exports[i]
		x.Entry.Transport, x.AnyHost, x.Hosts = c.Transport, hosts == nil, hosts
	}
	return s
}

func appendTo[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		v, err := parse(text)
		*list = append(*list, v)
		return err
	}
}

func parseSubsystem(text string) (x ddc.Export, err error) {
	at := strings.LastIndex(text, "@")
	if at < 0 {
		return x, errors.New("it must be NQN@IP:PORT")
	}
	x = ddc.Export{Entry: fabrics.Entry{NQN: fabrics.NQN(text[:at]), Transport: fabrics.TCP}}
	x.Entry.Addr, err = netip.ParseAddrPort(text[at+1:])
	return x, cmp.Or(err, x.Entry.NQN.Validate()) // Start checks the address, which may be a wildcard.
}

// exitIf ends the program after a failure, with code 2 if a flag is the cause.
func exitIf(err error) {
	switch {
	case errors.Is(err, dnssd.ErrInvalid), errors.Is(err, fabrics.ErrInvalid):
		usage("%v", err)
	case err != nil && !errors.Is(err, context.Canceled):
		log.Fatal(err)
	}
}

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}
