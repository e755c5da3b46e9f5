// Cdc is a centralized discovery controller. It advertises itself, takes the
// registrations of hosts and DDCs, and serves their merged log. It prints a line
// for each change, and an alert if there is another CDC.
//
//	cdc -state /var/lib/cdc.db -iface eth1
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
)

func main() {
	log.SetFlags(0)
	s := parseFlags(os.Args[1:])
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	exitIf(run(ctx, s, os.Stdout))
}

func run(ctx context.Context, s settings, out io.Writer) error {
	hangups := make(chan os.Signal, 1)
	if s.zones != "" {
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
	}
	if err := s.readFiles(ctx); err != nil {
		return err
	}
	if s.state != "" {
		store, err := boltstore.Open(s.state)
		if err != nil {
			return err
		}
		defer store.Close()
		s.cdc.Store = store
	}
	sd, err := combined.Listen(ctx, s.sd)
	if err != nil {
		return err
	}
	defer sd.Close()
	s.cdc.Advertise.Publishers, s.cdc.Advertise.Browsers = sd.Publishers(), sd.Browsers()
	c, err := cdc.Start(ctx, s.cdc)
	if err != nil {
		return err
	}
	go reloadZones(ctx, c, s.zones, hangups, out)
	report(ctx, c, s.audit, out)
	if !s.goodbye {
		return c.Abandon()
	}
	return c.Close()
}

// reloadZones reads the zones file again at each signal.
func reloadZones(ctx context.Context, c *cdc.CDC, path string, signals <-chan os.Signal, out io.Writer) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		if err := c.ReloadZones(ctx, "SIGHUP", path); err != nil {
			log.Print(err)
		} else {
			fmt.Fprintf(out, "zones reloaded from %q\n", path)
		}
	}
}
