package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"log/slog"
	"math"
	"os"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

type settings struct {
	timeout          time.Duration
	watch, json, log bool
	sd               combined.Config
	client           nvmetcp.ClientConfig
}

func parseFlags(args []string) (s settings) {
	f := flag.NewFlagSet("discover", flag.ExitOnError)
	f.DurationVar(&s.timeout, "timeout", 2*time.Second, "how long to look; with -watch, for ever unless this is given")
	f.BoolVar(&s.watch, "watch", false, "print each change as it happens")
	f.BoolVar(&s.json, "json", false, "print one JSON object a line")
	f.BoolVar(&s.log, "log", false, "also read the discovery log of each controller that speaks TCP")
	f.Func("hostnqn", "read logs as the host with this `NQN` (default: a random one)", func(v string) (err error) {
		s.client.Host.NQN, err = fabrics.ParseNQN(v)
		return err
	})
	var keys keyfile.Config
	f.TextVar(&keys.Secrets, "secrets", keys.Secrets, "read logs with the secrets of -hostnqn in `FILE`")
	f.TextVar(&keys.TLSKeys, "tls-keys", keys.TLSKeys, "read logs over TLS, with the keys of -hostnqn in `FILE`")
	f.Func("iface", "use mDNS on the interface `NAME` (repeatable; default: all)", appendTo(&s.sd.Links))
	f.Func("dns", "ask the DNS server at `HOST:PORT` instead of using mDNS", appendTo(&s.sd.DNS.Servers))
	f.TextVar(&s.sd.DNS.Domain, "domain", dnssd.Name{}, "DNS `ZONE` of the controllers")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	if f.NArg() > 0 || s.timeout <= 0 {
		usage("it takes no arguments, and -timeout must be above zero")
	}
	var err error
	if s.client.Credentials, s.client.TLSKeys, err = keyfile.Load(keys); err != nil {
		usage("%v", err)
	}
	timed := !s.watch
	f.Visit(func(f *flag.Flag) { timed = timed || f.Name == "timeout" })
	if !timed {
		s.timeout = math.MaxInt64
	}
	if *verbose {
		logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
		s.sd.Logger, s.client.Logger = logger, logger
	}
	s.sd.NoMDNS = len(s.sd.DNS.Servers) > 0 || !s.sd.DNS.Domain.IsZero()
	s.client.Timeout, s.client.KeepAlive = 2*time.Second, -1
	return s
}

func appendTo(list *[]string) func(string) error {
	return func(v string) error { *list = append(*list, v); return nil }
}

// exitIf ends the program after a failure, with code 2 if a flag is the cause.
func exitIf(err error) {
	switch {
	case errors.Is(err, dnssd.ErrInvalid):
		usage("%v", err)
	case err != nil && !errors.Is(err, context.Canceled):
		log.Fatal(err)
	}
}

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}
