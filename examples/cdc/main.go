// Cdc is a centralized discovery controller. It advertises itself, takes the
// registrations of hosts and DDCs, and serves their merged log. It prints a line
// for each change, and an alert if there is another CDC.
//
//	cdc -state /var/lib/cdc.db -iface eth1
package main

import (
	"context"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/examples/cdc/cli"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
)

func main() {
	log.SetFlags(0)
	s := parseFlags(os.Args[1:])
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cli.ExitIf(run(ctx, s, os.Stdout))
}

func run(ctx context.Context, s settings, out io.Writer) error {
	hangups := make(chan os.Signal, 1)
	if s.Zones != "" {
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
	}
	if err := s.ReadFiles(ctx); err != nil {
		return err
	}
	if s.state != "" {
		store, err := boltstore.Open(s.state)
		if err != nil {
			return err
		}
		defer store.Close()
		s.CDC.Store = store
	}
	sd, err := combined.Listen(ctx, s.SD)
	if err != nil {
		return err
	}
	defer sd.Close()
	s.CDC.Advertise.Publishers, s.CDC.Advertise.Browsers = sd.Publishers(), sd.Browsers()
	c, err := cdc.Start(ctx, s.CDC)
	if err != nil {
		return err
	}
	s.Attend(ctx, c, hangups, out)
	if !s.goodbye {
		return c.Abandon()
	}
	return c.Close()
}
