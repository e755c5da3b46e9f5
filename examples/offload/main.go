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
	"log"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
	"github.com/nvmfkit/nvmfkit/offload/vfio"
)

var (
	cfg       target.Config
	addr      netip.AddrPort
	file, pci string
	secrets   string
	software  bool
	links     []string
)

func main() {
	log.SetFlags(0)
	flag.TextVar(&addr, "listen", addr, "serve NVMe/RDMA at `IP:PORT`")
	flag.Func("nqn", "the subsystem's `NQN`", func(v string) error { cfg.NQN = fabrics.NQN(v); return cfg.NQN.Validate() })
	flag.StringVar(&file, "file", "", "serve the file or block device at `PATH`; needs -software")
	flag.StringVar(&pci, "pci", "", "serve the NVMe drive at this PCI `ADDRESS`")
	flag.BoolVar(&software, "software", false, "do the adapter's part on the CPU")
	flag.Func("iface", "advertise by mDNS on the interface `NAME` (repeatable)", func(v string) error { links = append(links, v); return nil })
	flag.Func("allow-host", "admit the host `NQN` (repeatable; default: every host)", func(v string) error {
		host, err := fabrics.ParseNQN(v)
		cfg.Hosts = append(cfg.Hosts, host)
		return err
	})
	flag.Func("secrets", "require authentication, with the hosts' secrets in `FILE`", func(v string) error {
		if secrets = v; v == "" { // as from an unset variable, which must not admit everyone
			return errors.New("it needs a path")
		}
		return nil
	})
	verbose := flag.Bool("v", false, "log to standard error")
	flag.Parse()
	cfg.AnyHost = len(cfg.Hosts) == 0
	if *verbose {
		cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal does not wait for the drive
	if flag.NArg() == 0 && (flag.NFlag() == 0 || flag.NFlag() == 1 && *verbose) {
		demo()
	} else if flag.NArg() > 0 || !addr.IsValid() || cfg.NQN == "" || (file == "") == (pci == "") {
		log.Print("offload: to serve, give -listen, -nqn and either -file or -pci, and no other argument")
		os.Exit(2)
	} else if err := serve(ctx, openDevice, os.Stdout); err != nil && !errors.Is(err, context.Canceled) {
		log.Fatal(strings.ReplaceAll(err.Error(), "\n", "; "))
	}
}

// serve runs a target until ctx ends or the drive fails.
func serve(ctx context.Context, open func() (*offload.Device, error), out io.Writer) (err error) {
	closing := func(c io.Closer) { err = errors.Join(err, c.Close()) } // a failed flush must show
	if secrets != "" {
		if cfg.Credentials, _, err = keyfile.Load(keyfile.Config{Secrets: keyfile.Path(secrets)}); err != nil {
			return err
		}
	}
	dev, err := open()
	if err != nil {
		return err
	}
	defer closing(dev)
	drive, err := openDrive(ctx)
	if err != nil {
		return err
	}
	defer closing(drive)
	cfg.Drives = []target.Drive{drive}
	tgt, err := target.New(dev, cfg)
	if err != nil {
		return err
	}
	defer closing(tgt)
	entry, err := tgt.Listen(addr)
	if err != nil {
		return err
	}
	if len(links) > 0 {
		node, err := mdns.Listen(ctx, mdns.Config{Links: links, Logger: cfg.Logger})
		if err != nil {
			return err
		}
		defer node.Close()
		ad, err := nvmeof.Advertise(ctx, nvmeof.Controller{
			Instance:  fmt.Sprint("offload ", entry.Addr),
			Transport: entry.Transport,
			Addrs:     []netip.Addr{entry.Addr.Addr()},
			Port:      entry.Addr.Port(),
		}, nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Logger: cfg.Logger})
		if err != nil {
			return err
		}
		defer ad.Close()
	}

	fmt.Fprintf(out, "serving %s at %v over %v on %s, %v provider\n", entry.NQN, entry.Addr, entry.Transport, dev.Name(), dev.Provider())
	for ev, err := range tgt.Watch(ctx) {
		if err != nil || ev.Kind == target.NamespaceFailed {
			return errors.Join(err, ev.Err)
		}
		fmt.Fprintf(out, "%v: %q from %v\n", ev.Kind, ev.Host.NQN, ev.RemoteAddr)
	}
	fmt.Fprintf(out, "%+v\n", tgt.Stats())
	return nil
}

func openDevice() (*offload.Device, error) {
	info, err := offload.DeviceFor(addr.Addr())
	if err != nil {
		return nil, err
	}
	if software {
		return offload.Open(info.Name, offload.Config{Provider: offload.Software, Logger: cfg.Logger})
	}
	dev, err := offload.Open(info.Name, offload.Config{Logger: cfg.Logger})
	if errors.Is(err, errors.ErrUnsupported) {
		err = fmt.Errorf("%w; add -software, or use NVIDIA's kernel target (run offload without flags to see what this machine has)", err)
	}
	return dev, err
}

type drive interface {
	target.Drive
	io.Closer
}

func openDrive(ctx context.Context) (drive, error) {
	if file != "" {
		return softdrive.Open(file, softdrive.Config{})
	}
	return vfio.Open(ctx, pci, vfio.Config{Poll: !software, Logger: cfg.Logger})
}
