package main

import (
	"errors"
	"flag"
	"log"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
)

type settings struct {
	sd        combined.Config
	view      host.Config
	connect   host.ConnectConfig
	configDir string
	dryRun    bool
}

func parseFlags(args []string) (s settings) {
	var patterns []string
	var options host.Options
	f := flag.NewFlagSet("host", flag.ExitOnError)
	f.Func("allow", "connect subsystems whose NQN matches `PATTERN`, where * is any text (required, repeatable)", appendTo(&patterns))
	f.BoolVar(&s.dryRun, "dry-run", false, "list the subsystems, and connect none")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.sd.Links))
	f.BoolVar(&s.sd.NoMDNS, "no-mdns", false, "do not use mDNS")
	f.Func("dns", "also browse through the DNS server at `HOST:PORT`", appendTo(&s.sd.DNS.Servers))
	f.TextVar(&s.sd.DNS.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	f.Func("static", "also use the discovery controller at `[TRANSPORT@]HOST[:PORT]` (repeatable)", func(v string) error {
		a, err := host.ParseAddressOrName(v)
		s.view.Static = append(s.view.Static, a)
		return err
	})
	f.StringVar(&s.configDir, "config", "", "also read nvme-cli's files in `DIR`, such as /etc/nvme")
	f.StringVar((*string)(&s.view.Host.NQN), "hostnqn", "", "this host's `NQN` (default: from /etc/nvme)")
	f.BoolVar(&s.connect.Prune, "prune", false, "disconnect what this run connected, once no log has listed it for 2 minutes")
	f.IntVar(&options.IOQueues, "io-queues", 0, "I/O queues of a connection (default: one a processor)")
	f.BoolVar(&options.HeaderDigest, "header-digest", false, "check headers with CRC-32C over TCP")
	f.BoolVar(&options.DataDigest, "data-digest", false, "check data with CRC-32C over TCP")
	f.Func("ctrl-loss-tmo", "have the kernel give up after an outage of `SECONDS`, or with -1 never, adopted connections too", func(v string) error {
		seconds, err := strconv.ParseInt(v, 10, 31)
		if err == nil && (seconds == 0 || seconds < -1) {
			err = errors.New("must be positive, or -1")
		}
		options.LossTimeout, options.OverrideLossTimeout = time.Duration(max(seconds, 0))*time.Second, true
		return err
	})
	var keys keyfile.Config
	f.TextVar(&keys.HostSecret, "secret", keys.HostSecret, "authenticate with the DHHC-1 secret in `FILE`, which may change")
	f.TextVar(&keys.ControllerSecret, "ctrl-secret", keys.ControllerSecret, "have controllers prove the DHHC-1 secret in `FILE`")
	f.TextVar(&keys.TLSKeys, "tls-keys", keys.TLSKeys, "use TLS where `FILE`, in nvme-cli's format, has a key")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	switch {
	case f.NArg() > 0:
		usage("unexpected argument %q", f.Arg(0))
	case len(patterns) == 0 || slices.Contains(patterns, ""):
		usage("-allow is required, since anyone can advertise a subsystem, and must not be empty; -allow '*' accepts all")
	case options.IOQueues < 0:
		usage("-io-queues must not be negative")
	case keys.HostSecret == "" && keys.ControllerSecret != "":
		usage("-ctrl-secret needs -secret")
	case *verbose:
		logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
		s.sd.Logger, s.view.Logger, s.connect.Logger = logger, logger, logger
	}
	var err error
	if options.Credentials, options.TLSKeys, err = keyfile.Load(keys); err != nil {
		usage("%v", err)
	}
	s.view.Credentials, s.view.TLSKeys, s.view.TLSOptional = options.Credentials, options.TLSKeys, true
	s.connect.Allow = host.AllowNQNs(patterns...)
	s.connect.Options = func(host.Path) host.Options { return options }
	return s
}

func appendTo(list *[]string) func(string) error {
	return func(v string) error { *list = append(*list, v); return nil }
}

// exitIf ends the program after a failure, with code 2 if a flag is the cause.
func exitIf(err error) {
	switch {
	case errors.Is(err, dnssd.ErrInvalid), errors.Is(err, fabrics.ErrInvalid):
		usage("%v", err)
	case err != nil:
		log.Fatal(err)
	}
}

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}
