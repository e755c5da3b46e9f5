package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"log/slog"
	"net/netip"
	"os"
	"strconv"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

type settings struct {
	cdc            cdc.Config
	sd             combined.Config
	keys           keyfile.Config
	state, zones   string
	goodbye, audit bool
}

func parseFlags(args []string) (s settings) {
	c := &s.cdc.Controller
	f := flag.NewFlagSet("cdc", flag.ExitOnError)
	f.StringVar(&s.state, "state", "", "keep the registrations in `FILE` (default: in memory, lost on exit)")
	f.Func("zones", "turn zoning on, with the zones in `FILE`, which SIGHUP reads again", func(v string) error {
		if s.zones = v; v == "" { // as from a variable that is not set
			return errors.New("it needs a file")
		}
		return nil
	})
	f.BoolVar(&s.cdc.DiscardZones, "discard-zones", false, "delete the zones in -state, and show every subsystem to every host")
	f.DurationVar(&s.cdc.Retention, "retention", 24*time.Hour, "how long to keep what a silent host or DDC registered; below zero is for ever")
	f.DurationVar(&s.cdc.StartHold, "start-hold", 8*time.Second, "how long hosts that stay connected wait for the log after a start with no subsystems")
	f.BoolVar(&s.cdc.OwnEntry, "own-entry", true, "list the CDC itself in its log, as nvme-cli 3 needs")
	f.BoolVar(&s.cdc.NCCForAll, "ncc-for-all", false, "show NCC to hosts that may not know it; SPDK then drops disks")
	f.Func("pull", "follow the log of the discovery controller at `IP:PORT` (repeatable)", func(v string) error {
		a, err := netip.ParseAddrPort(v)
		s.cdc.Pulls = append(s.cdc.Pulls, a)
		return err
	})
	f.BoolFunc("pull-advertised", "follow the log of every DDC that is advertised on a link", func(v string) error {
		all, err := strconv.ParseBool(v)
		s.cdc.PullAdvertised = func(nvmeof.Event) bool { return all }
		return err
	})
	f.BoolVar(&s.audit, "audit", false, "print the audit events too")
	f.BoolVar(&s.cdc.Advertise.NoPullSubtype, "no-ddcpull", false, "pull only after a kickstart")
	f.StringVar(&c.Instance, "name", "", "`INSTANCE` name (default: from the machine's name)")
	f.StringVar((*string)(&c.NQN), "nqn", "", "unique discovery `NQN` (default: from the machine's id and -name)")
	f.TextVar(&c.Host, "host", dnssd.Name{}, "host `LABEL` to advertise; without one it is made from the machine's name")
	port := f.Uint("port", fabrics.DiscoveryPort, "TCP port to listen on")
	f.Func("addr", "listen at and advertise only this `IP` (repeatable; default: all)", func(v string) error {
		a, err := netip.ParseAddr(v)
		c.Addrs = append(c.Addrs, a)
		return err
	})
	f.BoolVar(&s.sd.NoMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.sd.Links))
	f.Func("dns", "also publish through the DNS server at `HOST:PORT`", appendTo(&s.sd.DNS.Servers))
	f.TextVar(&s.sd.DNS.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.StringVar(&s.sd.DNS.KeyFile, "key", "", "TSIG key `FILE`, from tsig-keygen or keymgr")
	f.BoolVar(&s.sd.DNS.AllowLocal, "dns-local", false, "publish loopback and link-local addresses in DNS too")
	f.BoolVar(&s.goodbye, "goodbye", false, "withdraw the advertisement on exit, so that DDCs list themselves (default: true without -zones)")
	f.TextVar(&s.keys.Secrets, "secrets", s.keys.Secrets, "require authentication, with the secrets in `FILE`")
	f.TextVar(&s.keys.TLSKeys, "tls-keys", s.keys.TLSKeys, "require TLS, with the keys in `FILE`, as nvme tls-key --export writes it")
	f.BoolVar(&s.cdc.RequireProof, "open-log", false, "let hosts that have no secret or key read the log, but not register")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	given := false
	f.Visit(func(o *flag.Flag) { given = given || o.Name == "goodbye" })
	if !given {
		s.goodbye = s.zones == "" // Hosts would read from the DDCs what the zones hide.
	}
	switch {
	case f.NArg() > 0:
		usage("unexpected argument %q", f.Arg(0))
	case *port == 0 || *port > 65535:
		usage("invalid port %d: it must be 1 to 65535", *port)
	case s.cdc.Retention == 0:
		usage("-retention must not be zero, or hosts would drop storage at each hiccup")
	case s.sd.DNS.Domain.IsZero() && (s.sd.DNS.KeyFile != "" || len(s.sd.DNS.Servers) > 0):
		usage("-dns and -key need -domain")
	case *verbose:
		s.cdc.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	c.Port, s.sd.Logger = uint16(*port), s.cdc.Logger
	s.sd.DNS.Host, _ = c.Host.Cut()
	return s
}

func appendTo(list *[]string) func(string) error {
	return func(v string) error { *list = append(*list, v); return nil }
}

// readFiles loads the secrets, keys and zones. A broken file is no bad flag, so the
// error wraps nothing.
func (s *settings) readFiles(ctx context.Context) (err error) {
	defer context.AfterFunc(ctx, func() { os.Exit(0) })() // A file may be a pipe that blocks.
	if s.cdc.Credentials, s.cdc.TLSKeys, err = keyfile.Load(s.keys); err != nil {
		return errors.New(err.Error())
	}
	if s.cdc.RequireProof { // -open-log
		s.cdc.Credentials, s.cdc.TLSOptional = s.cdc.Credentials.AdmitUnknown(), true
	}
	if s.zones != "" {
		s.cdc.Zones = new(zoning.DB)
		if *s.cdc.Zones, err = zoning.ReadFile(s.zones); err != nil {
			return errors.New(err.Error())
		}
	}
	return nil
}

// exitIf ends the program after a failure, with code 2 if a flag is the cause.
func exitIf(err error) {
	switch {
	case errors.Is(err, dnssd.ErrInvalid), errors.Is(err, fabrics.ErrInvalid):
		usage("%v", err)
	case errors.Is(err, cdc.ErrZoned):
		log.Fatalf("%v; give -zones, or -discard-zones", err)
	case err != nil && !errors.Is(err, context.Canceled):
		log.Fatal(err)
	}
}

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}
