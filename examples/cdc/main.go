// Cdc is a centralized discovery controller. It advertises itself, takes the
// registrations of hosts and DDCs, and serves their merged log. It prints a line
// for each change, and an alert if there is another CDC.
//
//	cdc -state /var/lib/cdc.db -iface eth1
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
	"strconv"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

type settings struct {
	cdc     cdc.Config
	dns     unicast.Config
	state   string
	zones   string
	noMDNS  bool
	goodbye bool
	audit   bool
}

func main() {
	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := run(ctx, parseFlags(os.Args[1:]), os.Stdout)
	if errors.Is(err, dnssd.ErrInvalid) || errors.Is(err, fabrics.ErrInvalid) {
		usage("%v", err)
	} else if err != nil && !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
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
	f.BoolVar(&s.noMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.dns.Links))
	f.Func("dns", "also publish through the DNS server at `HOST:PORT`", appendTo(&s.dns.Servers))
	f.TextVar(&s.dns.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.StringVar(&s.dns.KeyFile, "key", "", "TSIG key `FILE`, from tsig-keygen or keymgr")
	f.BoolVar(&s.dns.AllowLocal, "dns-local", false, "publish loopback and link-local addresses in DNS too")
	f.BoolVar(&s.goodbye, "goodbye", false, "withdraw the advertisement on exit, so that DDCs list themselves (default: true without -zones)")
	var keys keyfile.Config
	f.TextVar(&keys.Secrets, "secrets", keys.Secrets, "require authentication, with the secrets in `FILE`")
	f.TextVar(&keys.TLSKeys, "tls-keys", keys.TLSKeys, "require TLS, with the keys in `FILE`, as nvme tls-key --export writes it")
	openLog := f.Bool("open-log", false, "let hosts that have no secret or key read the log, but not register")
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
	case s.dns.Domain.IsZero() && (s.dns.KeyFile != "" || len(s.dns.Servers) > 0):
		usage("-dns and -key need -domain")
	case *verbose:
		s.cdc.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	var err error
	if s.cdc.Credentials, s.cdc.TLSKeys, err = keyfile.Load(keys); err != nil {
		log.Fatal(err)
	}
	if *openLog {
		s.cdc.Credentials, s.cdc.TLSOptional = s.cdc.Credentials.AdmitUnknown(), true
		s.cdc.AllowRegister, s.cdc.AllowZoneGroup = onlyProven[nvmetcp.Registration], onlyProven[zoning.Group]
	}
	c.Port, s.dns.Logger = uint16(*port), s.cdc.Logger
	s.dns.Host, _ = c.Host.Cut()
	return s
}

func onlyProven[Change any](_ context.Context, p nvmetcp.Peer, _ Change) error {
	if !p.Proof.Authenticated() {
		return fmt.Errorf("%w without authentication", nvmetcp.ErrDenied)
	}
	return nil
}

func appendTo(list *[]string) func(string) error {
	return func(v string) error { *list = append(*list, v); return nil }
}

func run(ctx context.Context, s settings, out io.Writer) error {
	hangups := make(chan os.Signal, 1)
	if s.zones != "" {
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
		keepRunning := context.AfterFunc(ctx, func() { os.Exit(0) }) // the file may be a pipe that blocks
		zones, err := zoning.ReadFile(s.zones)
		keepRunning()
		if err != nil {
			return errors.New(err.Error()) // A broken file is no bad flag.
		}
		s.cdc.Zones = &zones
	}
	if s.state != "" {
		store, err := boltstore.Open(s.state)
		if err != nil {
			return err
		}
		defer store.Close()
		s.cdc.Store = store
	}
	ad := &s.cdc.Advertise
	if !s.noMDNS {
		node, err := mdns.Listen(ctx, mdns.Config{Links: s.dns.Links, Logger: s.cdc.Logger})
		if err != nil {
			return err
		}
		defer node.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, node), append(ad.Browsers, node)
	}
	if !s.dns.Domain.IsZero() {
		keepRunning := context.AfterFunc(ctx, func() { os.Exit(0) }) // -key may be a pipe that blocks
		client, err := unicast.New(s.dns)
		keepRunning()
		if err != nil {
			return err
		}
		defer client.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, client), append(ad.Browsers, client)
	}
	c, err := cdc.Start(ctx, s.cdc)
	if errors.Is(err, cdc.ErrZoned) {
		return fmt.Errorf("%w; give -zones, or -discard-zones", err)
	} else if err != nil {
		return err
	}
	go reloadZones(ctx, c, s.zones, hangups, out)
	go func() {
		if won, err := c.WaitAdvertised(ctx); err == nil {
			fmt.Fprintf(out, "advertising cdc %q on port %d as %s\n", won.Instance, won.Port, won.NQN)
		}
	}()
	go func() {
		for ev, err := range c.WatchNeighbors(ctx) {
			if peer := ev.Controller; err != nil {
				log.Print(err)
			} else if peer.Role == fabrics.CDC {
				fmt.Fprintf(out, "alert: another CDC %v: %q on %q at %v\n", ev.Kind, peer.Instance, ev.Link, peer.AddrPorts())
			}
		}
	}()
	if s.audit {
		go func() {
			for ev, err := range c.Audit(ctx) {
				if err == nil {
					fmt.Fprintln(out, "audit", ev)
				}
			}
		}()
	}
	for ev, err := range c.Watch(ctx) {
		if r := ev.Record; err != nil {
			log.Print(err)
		} else {
			fmt.Fprintf(out, "record %v: %q subsystems=%d hosts=%d pulled=%t connected=%t\n",
				ev.Kind, r.NQN, len(r.Entries), len(r.Hosts), r.Pull.Addr.IsValid(), ev.Connected)
		}
	}
	if !s.goodbye {
		return c.Abandon()
	}
	return c.Close()
}
