package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"log"
	"log/slog"
	"net/netip"
	"net/url"
	"os"
	"strconv"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

type settings struct {
	etcd   clientv3.Config
	member etcdstore.Config
	cdc    cdc.Config
	sd     combined.Config
	keys   keyfile.Config
	zones  string
	audit  bool
}

// reconnect finds etcd within a second of its return. By default gRPC pauses for up to two minutes.
var reconnect = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second},
	MinConnectTimeout: 3 * time.Second,
}

func parseFlags(args []string) (s settings) {
	c := &s.cdc.Controller
	f := flag.NewFlagSet("standby", flag.ExitOnError)
	f.Func("etcd", "`URL` of an etcd server (repeatable; required)", func(v string) error {
		if u, err := url.Parse(v); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Port() == "" || u.User != nil {
			usage("-etcd needs a URL such as http://192.0.2.1:2379") // not the value, which may hold a password
		}
		s.etcd.Endpoints = append(s.etcd.Endpoints, v)
		return nil
	})
	f.StringVar(&s.member.Cluster, "cluster", "default", "`NAME` that the members of one CDC share")
	f.DurationVar(&s.member.Timeout, "timeout", 3*time.Second, "how long after the leader's last sign of life a standby takes over")
	f.Func("zones", "turn zoning on, with the zones in `FILE`, which SIGHUP to the leader reads again", func(v string) error {
		if s.zones = v; v == "" { // as from a variable that is not set
			return errors.New("it needs a file")
		}
		return nil
	})
	f.BoolVar(&s.cdc.DiscardZones, "discard-zones", false, "delete the zones in etcd, and show every subsystem to every host")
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
	f.StringVar(&c.Instance, "name", "", "`INSTANCE` name (default: the cluster's)")
	f.StringVar((*string)(&c.NQN), "nqn", "", "unique discovery `NQN` (default: the cluster's)")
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
	f.BoolVar(&s.member.Goodbye, "goodbye", false, "withdraw the advertisement on exit; only for the last member")
	f.TextVar(&s.keys.Secrets, "secrets", s.keys.Secrets, "require authentication, with the secrets in `FILE`")
	f.TextVar(&s.keys.TLSKeys, "tls-keys", s.keys.TLSKeys, "require TLS, with the keys in `FILE`, as nvme tls-key --export writes it")
	f.BoolVar(&s.cdc.RequireProof, "open-log", false, "let hosts that have no secret or key read the log, but not register")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	switch {
	case f.NArg() > 0:
		usage("unexpected argument %q", f.Arg(0))
	case len(s.etcd.Endpoints) == 0:
		usage("-etcd is required")
	case s.member.Cluster == "":
		usage("-cluster needs a name")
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
	s.sd.DNS.Owner = "cdc cluster " + s.member.Cluster // so that a leader takes over the records of the last
	s.member.Logger = cmp.Or(s.cdc.Logger, slog.New(slog.NewTextHandler(os.Stderr, nil)))
	s.etcd.DialKeepAliveTime, s.etcd.DialKeepAliveTimeout, s.etcd.Logger = 10*time.Second, 3*time.Second, zap.NewNop()
	s.etcd.DialOptions = []grpc.DialOption{grpc.WithConnectParams(reconnect)}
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
			return errors.New("-zones: " + err.Error())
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
