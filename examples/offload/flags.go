package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net/netip"
	"os"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

type settings struct {
	target    target.Config
	addr      netip.AddrPort // not valid for the demonstration
	file, pci string
	volumes   []volume
	software  bool
	links     []string
}

type volume struct {
	nqn  fabrics.NQN
	path string
	info os.FileInfo // nil if the file is missing, which opening reports
}

func parseFlags(args []string) (s settings) {
	f := flag.NewFlagSet("offload", flag.ExitOnError)
	f.TextVar(&s.addr, "listen", s.addr, "serve NVMe/RDMA at `IP:PORT`")
	f.Func("nqn", "the subsystem's `NQN`", func(v string) error { s.target.NQN = fabrics.NQN(v); return s.target.NQN.Validate() })
	f.StringVar(&s.file, "file", "", "serve the file or block device at `PATH`; needs -software")
	f.StringVar(&s.pci, "pci", "", "serve the NVMe drive at this PCI `ADDRESS`")
	f.Func("volume", "serve a file or block device as a subsystem: `NQN=PATH` (repeatable; in place of -nqn and -file)", s.addVolume)
	f.BoolVar(&s.software, "software", false, "do the adapter's part on the CPU")
	f.Func("iface", "advertise by mDNS on the interface `NAME` (repeatable)", func(v string) error { s.links = append(s.links, v); return nil })
	f.Func("allow-host", "admit the host `NQN` (repeatable; default: every host)", func(v string) error {
		host, err := fabrics.ParseNQN(v)
		s.target.Hosts = append(s.target.Hosts, host)
		return err
	})
	var keys keyfile.Config
	f.TextVar(&keys.Secrets, "secrets", keys.Secrets, "require authentication, with the hosts' secrets in `FILE`")
	verbose := f.Bool("v", false, "log to standard error")
	_ = f.Parse(args) // exits on an error

	isDemo := f.NFlag() == 0 || f.NFlag() == 1 && *verbose
	isDrive := len(s.volumes) == 0 && s.target.NQN != "" && (s.file == "") != (s.pci == "")
	isVolumes := len(s.volumes) > 0 && s.target.NQN == "" && s.file == "" && s.pci == ""
	if f.NArg() > 0 || !isDemo && (!s.addr.IsValid() || !isDrive && !isVolumes) {
		log.Print("offload: to serve, give -listen, -nqn and either -file or -pci, and no other argument; or give -listen and -volume")
		os.Exit(2)
	}
	s.target.AnyHost = len(s.target.Hosts) == 0
	if *verbose {
		s.target.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	var err error
	s.target.Credentials, _, err = keyfile.Load(keys)
	exitIf(err) // A broken file is no bad flag.
	return s
}

func (s *settings) addVolume(text string) error {
	nqn, path, _ := strings.Cut(text, "=")
	if path == "" {
		return errors.New("it must be NQN=PATH")
	}
	info, _ := os.Stat(path)
	v := volume{fabrics.NQN(nqn), path, info}
	for _, other := range s.volumes {
		if other.nqn == v.nqn || os.SameFile(other.info, info) { // hosts would take one disk for two
			return fmt.Errorf("%s=%s has that name or file already", other.nqn, other.path)
		}
	}
	s.volumes = append(s.volumes, v)
	return v.nqn.Validate()
}

// exitIf ends the program after a failure, with one line that names the cause.
func exitIf(err error) {
	if err != nil && !errors.Is(err, context.Canceled) {
		log.Fatal(strings.ReplaceAll(err.Error(), "\n", "; "))
	}
}
