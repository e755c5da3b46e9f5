package main

import (
	"flag"
	"log"
	"os"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

type settings struct {
	attach                 host.AttachConfig
	timeout                time.Duration
	detach, force, verbose bool
}

func parseFlags(args []string) (s settings) {
	f := flag.NewFlagSet("attach", flag.ExitOnError)
	f.StringVar((*string)(&s.attach.NQN), "nqn", "", "the subsystem's `NQN` (required)")
	f.Func("uuid", "the namespace's `UUID`", func(v string) (err error) {
		s.attach.UUID, err = fabrics.ParseUUID(v)
		return err
	})
	f.Func("portal", "connect at `[TRANSPORT@]IP[:PORT]` (repeatable)", func(v string) error {
		a, err := host.ParseAddress(v)
		s.attach.Portals = append(s.attach.Portals, a)
		return err
	})
	f.IntVar(&s.attach.MinPaths, "min-paths", 1, "fail with fewer paths than this; 0 means all")
	f.StringVar((*string)(&s.attach.Host.NQN), "hostnqn", "", "this host's `NQN` (default: from /etc/nvme; with -detach, any)")
	f.DurationVar(&s.timeout, "timeout", 30*time.Second, "give up after this long")
	f.BoolVar(&s.detach, "detach", false, "disconnect the subsystem")
	f.BoolVar(&s.force, "force", false, "detach although a device is in use")
	f.BoolVar(&s.verbose, "v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error
	switch {
	case f.NArg() > 0:
		usage("unexpected argument %q", f.Arg(0))
	case s.attach.NQN == "":
		usage("-nqn is required")
	case s.timeout <= 0:
		usage("-timeout must be positive")
	case !s.detach && (s.attach.UUID.IsZero() || len(s.attach.Portals) == 0):
		usage("-uuid and -portal are required, unless with -detach")
	case !s.detach && s.force:
		usage("-force needs -detach")
	}
	return s
}

func usage(format string, args ...any) {
	log.Printf(format, args...)
	os.Exit(2)
}
