// Host finds NVMe-oF subsystems and has the Linux kernel connect those that
// are allowed. It prints a line for each change. The connections outlive it.
//
//	host -allow 'nqn.2026-01.org.example:*'
//
// With -dry-run it lists what it would connect, on any system and without root.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/host/nvmecli"
)

func main() {
	log.SetFlags(0)
	s := parseFlags(os.Args[1:])
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, s, os.Stdout); ctx.Err() == nil {
		exitIf(err)
	}
}

func run(ctx context.Context, s settings, out io.Writer) error {
	if s.configDir != "" {
		problems, err := nvmecli.Configure(s.configDir, &s.view, &s.connect)
		if err != nil {
			return errors.New(err.Error()) // A bad file is no bad flag.
		}
		for _, p := range problems {
			log.Print(p)
		}
	}
	sd, err := combined.Listen(ctx, s.sd)
	if err != nil {
		return err
	}
	defer sd.Close()
	s.view.Browsers = append(s.view.Browsers, sd.Browsers()...)
	view, err := host.Start(ctx, s.view)
	if err != nil {
		return err
	}
	defer view.Close()
	if !s.dryRun {
		connector, err := host.Connect(ctx, view, s.connect)
		if err != nil {
			return err
		}
		defer connector.Close()
		for _, conflict := range host.Conflicts() {
			log.Print(conflict)
		}
		go reportConnections(ctx, connector, s, out)
	}
	fmt.Fprintf(out, "host %q\n", view.Host().NQN)
	reportPaths(ctx, view, s.connect.Allow, out)
	return nil
}
