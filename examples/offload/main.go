// Offload reports what this machine's RDMA devices can offload, and then runs
// the NVMf offload verbs on a fabric and a drive in memory.
//
// With -listen it serves a file, or a drive bound to vfio-pci, over NVMe/RDMA.
// That needs a build with -tags ibverbs.
//
//	offload -listen 192.0.2.1:4420 -nqn nqn.2026-01.org.example:vol1 -file disk.img -software
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal does not wait for the drive
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var s server
	flags := flag.NewFlagSet("offload", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.TextVar(&s.addr, "listen", netip.AddrPort{}, "serve NVMe/RDMA at `IP:PORT`")
	flags.Func("nqn", "the subsystem's `NQN`", func(v string) error { s.NQN = fabrics.NQN(v); return s.NQN.Validate() })
	flags.StringVar(&s.file, "file", "", "serve the file or block device at `PATH`; needs -software")
	flags.StringVar(&s.pci, "pci", "", "serve the NVMe drive at this PCI `ADDRESS`")
	flags.BoolVar(&s.software, "software", false, "do the adapter's part on the CPU")
	flags.Func("iface", "advertise by mDNS on the interface `NAME` (repeatable)", func(v string) error { s.links = append(s.links, v); return nil })
	flags.Func("allow-host", "admit the host `NQN` (repeatable; default: every host)", func(v string) error {
		host, err := fabrics.ParseNQN(v)
		s.Hosts = append(s.Hosts, host)
		return err
	})
	verbose := flags.Bool("v", false, "log to standard error")
	err := flags.Parse(args)
	if *verbose {
		s.Logger = slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	switch {
	case errors.Is(err, flag.ErrHelp):
		return 0
	case err != nil:
		return 2
	case flags.NArg() == 0 && (flags.NFlag() == 0 || flags.NFlag() == 1 && *verbose):
		err = demo(ctx, stdout, s.Logger)
	case flags.NArg() > 0 || !s.addr.IsValid() || s.NQN == "" || (s.file == "") == (s.pci == ""):
		fmt.Fprintln(stderr, "offload: to serve, give -listen, -nqn and either -file or -pci, and no other argument")
		return 2
	default:
		err = s.serve(ctx, stdout)
	}
	if err != nil && !errors.Is(err, context.Canceled) {
		fmt.Fprintln(stderr, strings.ReplaceAll(err.Error(), "\n", "; "))
		return 1
	}
	return 0
}
