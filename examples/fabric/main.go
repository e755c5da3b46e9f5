// Fabric tells the story of TP8009 in one process, on the loopback interface and
// without root: a host finds two DDCs; a CDC appears; the DDCs register with it,
// one by push and one by pull, and yield; the host reads both subsystems from the
// CDC; they all leave.
//
// Each party has sockets of its own, and every line is what the host learned from
// multicast DNS or NVMe/TCP. Other programs on loopback are ignored.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	flags := flag.NewFlagSet("fabric", flag.ContinueOnError)
	flags.SetOutput(stderr)
	verbose := flags.Bool("v", false, "log to standard error")
	if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	} else if flags.NArg() > 0 {
		fmt.Fprintf(stderr, "fabric: unexpected argument %q\n", flags.Arg(0))
		return 2
	}
	var logger *slog.Logger
	if *verbose {
		logger = slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	if err := tell(ctx, newFabric(logger), stdout); err != nil && ctx.Err() == nil {
		fmt.Fprintln(stderr, "fabric:", err)
		return 1
	}
	return 0
}

func tell(ctx context.Context, f *fabric, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	defer f.close()
	h, err := f.startHost(ctx, out)
	if err != nil {
		return err
	}

	// With no CDC on the link, each DDC offers itself to hosts.
	pusher, err := f.startDDC(ctx, nvmeof.Push, "nqn.2026-01.org.example:pushed", 4420)
	if err != nil {
		return err
	}
	puller, err := f.startDDC(ctx, nvmeof.Pull, "nqn.2026-01.org.example:pulled", 4421)
	if err != nil {
		return err
	}
	if err := h.await(dnssd.Added, "push-ddc", "pull-ddc"); err != nil {
		return err
	}
	if err := errors.Join(h.read(ctx, "push-ddc", 1), h.read(ctx, "pull-ddc", 1)); err != nil {
		return err
	}

	// A CDC appears. The DDCs register with it, and leave the hosts to it.
	central, err := f.startCDC(ctx)
	if err != nil {
		return err
	}
	if err := errors.Join(h.await(dnssd.Added, "cdc"), h.await(dnssd.Removed, "push-ddc", "pull-ddc")); err != nil {
		return err
	}
	if err := h.read(ctx, "cdc", 2); err != nil {
		return err
	}

	if err := errors.Join(pusher.Close(), puller.Close(), central.Close()); err != nil {
		return err
	}
	return h.await(dnssd.Removed, "cdc")
}
