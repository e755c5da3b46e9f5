// Package cli has the flags and the printing that the examples cdc and standby share.
package cli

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

// Settings are what the flags say.
type Settings struct {
	CDC   cdc.Config
	SD    combined.Config
	Zones string // the file, if there is one

	keys  keyfile.Config
	audit bool
}

// Parse adds the flags of a CDC to f, and reads args. It exits if they are bad.
func (s *Settings) Parse(f *flag.FlagSet, args []string) {
	c := &s.CDC.Controller
	f.Func("zones", "turn zoning on, with the zones in `FILE`, which SIGHUP reads again", func(v string) error {
		if s.Zones = v; v == "" { // as from a variable that is not set
			return errors.New("it needs a file")
		}
		return nil
	})
	f.BoolVar(&s.CDC.DiscardZones, "discard-zones", false, "delete the stored zones, and show every subsystem to every host")
	f.DurationVar(&s.CDC.Retention, "retention", 24*time.Hour, "how long to keep what a disconnected host or DDC registered; below zero is for ever")
	f.DurationVar(&s.CDC.StartHold, "start-hold", 8*time.Second, "how long hosts that stay connected wait for the log after a start with no subsystems")
	f.BoolVar(&s.CDC.OwnEntry, "own-entry", true, "list the CDC itself in its log, as nvme-cli 3 needs")
	f.BoolVar(&s.CDC.NCCForAll, "ncc-for-all", false, "show NCC to hosts that may not know it; SPDK then drops disks")
	f.Func("pull", "follow the log of the discovery controller at `IP:PORT` (repeatable)", func(v string) error {
		a, err := netip.ParseAddrPort(v)
		s.CDC.Pulls = append(s.CDC.Pulls, a)
		return err
	})
	f.BoolFunc("pull-advertised", "follow the log of every DDC that is advertised on a link", func(v string) error {
		all, err := strconv.ParseBool(v)
		s.CDC.PullAdvertised = func(nvmeof.Event) bool { return all }
		return err
	})
	f.BoolVar(&s.audit, "audit", false, "print the audit events too")
	f.BoolVar(&s.CDC.Advertise.NoPullSubtype, "no-ddcpull", false, "pull only after a kickstart")
	f.StringVar(&c.Instance, "name", "", "`INSTANCE` name (default: from the machine's name, or the cluster's)")
	f.StringVar((*string)(&c.NQN), "nqn", "", "unique discovery `NQN` (default: from the machine's id and -name, or the cluster's)")
	f.TextVar(&c.Host, "host", dnssd.Name{}, "host `LABEL` to advertise; without one it is made from the machine's name")
	port := f.Uint("port", fabrics.DiscoveryPort, "TCP port to listen on")
	f.Func("addr", "listen at and advertise only this `IP` (repeatable; default: all)", func(v string) error {
		a, err := netip.ParseAddr(v)
		c.Addrs = append(c.Addrs, a)
		return err
	})
	f.BoolVar(&s.SD.NoMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.SD.Links))
	f.Func("dns", "also publish through the DNS server at `HOST:PORT`", appendTo(&s.SD.DNS.Servers))
	f.TextVar(&s.SD.DNS.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.StringVar(&s.SD.DNS.KeyFile, "key", "", "TSIG key `FILE`, from tsig-keygen or keymgr")
	f.BoolVar(&s.SD.DNS.AllowLocal, "dns-local", false, "publish loopback and link-local addresses in DNS too")
	f.TextVar(&s.keys.Secrets, "secrets", s.keys.Secrets, "require authentication, with the secrets in `FILE`")
	f.TextVar(&s.keys.TLSKeys, "tls-keys", s.keys.TLSKeys, "require TLS, with the keys in `FILE`, as nvme tls-key --export writes it")
	f.BoolVar(&s.CDC.RequireProof, "open-log", false, "let hosts that have no secret or key read the log, but not register")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	switch {
	case f.NArg() > 0:
		Usage("unexpected argument %q", f.Arg(0))
	case *port == 0 || *port > 65535:
		Usage("invalid port %d: it must be 1 to 65535", *port)
	case s.CDC.Retention == 0:
		Usage("-retention must not be zero, or hosts would drop storage at each hiccup")
	case s.SD.DNS.Domain.IsZero() && (s.SD.DNS.KeyFile != "" || len(s.SD.DNS.Servers) > 0):
		Usage("-dns and -key need -domain")
	case *verbose:
		s.CDC.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	c.Port, s.SD.Logger = uint16(*port), s.CDC.Logger
	s.SD.DNS.Host, _ = c.Host.Cut()
}

func appendTo(list *[]string) func(string) error {
	return func(v string) error { *list = append(*list, v); return nil }
}

// ReadFiles loads the secrets, keys and zones. A broken file is no bad flag, so the
// error wraps nothing.
func (s *Settings) ReadFiles(ctx context.Context) (err error) {
	defer context.AfterFunc(ctx, func() { os.Exit(0) })() // A file may be a pipe that blocks.
	if s.CDC.Credentials, s.CDC.TLSKeys, err = keyfile.Load(s.keys); err != nil {
		return errors.New(err.Error())
	}
	if s.CDC.RequireProof { // -open-log
		s.CDC.Credentials, s.CDC.TLSOptional = s.CDC.Credentials.AdmitUnknown(), true
	}
	if s.Zones != "" {
		s.CDC.Zones = new(zoning.DB)
		if *s.CDC.Zones, err = zoning.ReadFile(s.Zones); err != nil {
			return errors.New("-zones: " + err.Error())
		}
	}
	return nil
}

// ExitIf ends the program after a failure, with code 2 if a flag is the cause.
func ExitIf(err error) {
	switch {
	case errors.Is(err, dnssd.ErrInvalid), errors.Is(err, fabrics.ErrInvalid):
		Usage("%v", err)
	case errors.Is(err, cdc.ErrZoned):
		log.Fatalf("%v; give -zones, or -discard-zones", err)
	case err != nil && !errors.Is(err, context.Canceled):
		log.Fatal(err)
	}
}

// Usage ends the program for a bad flag.
func Usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}
