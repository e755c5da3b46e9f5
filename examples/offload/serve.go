package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
	"github.com/nvmfkit/nvmfkit/offload/vfio"
)

type server struct {
	target.Config
	addr      netip.AddrPort
	file, pci string
	software  bool
	links     []string
}

// serve runs a target until ctx ends or the drive fails.
func (s server) serve(ctx context.Context, w io.Writer) (err error) {
	closing := func(c io.Closer) { err = errors.Join(err, c.Close()) }
	info, err := offload.DeviceFor(s.addr.Addr())
	if err != nil {
		return err
	}
	cfg := offload.Config{Logger: s.Logger}
	if s.software {
		cfg.Provider = offload.Software
	}
	dev, err := offload.Open(info.Name, cfg)
	if errors.Is(err, errors.ErrUnsupported) && !s.software {
		return fmt.Errorf("%w; add -software, or use NVIDIA's kernel target (run offload without flags to see what this machine has)", err)
	} else if err != nil {
		return err
	}
	defer closing(dev)

	var drive target.Drive
	ids := []uint32{1}
	s.SRQ.MaxIOSize = min(1<<20, dev.Caps().MaxIOSize)
	if s.pci != "" {
		d, err := vfio.Open(ctx, s.pci, vfio.Config{Poll: !s.software, Logger: s.Logger})
		if err != nil {
			return err
		}
		defer closing(d)
		if ids, err = d.Namespaces(); err != nil {
			return err
		}
		if drive = d; d.Info().MaxIOSize != 0 {
			s.SRQ.MaxIOSize = min(s.SRQ.MaxIOSize, d.Info().MaxIOSize)
		}
	} else {
		f, err := os.OpenFile(s.file, os.O_RDWR|os.O_EXCL, 0) // O_EXCL refuses a mounted device
		if err != nil {
			return err
		}
		defer closing(f)
		size, err := f.Seek(0, io.SeekEnd)
		if err != nil {
			return err
		}
		path, err := filepath.Abs(s.file) // so that a host does not take another file for this one
		if err != nil {
			return err
		}
		ns := softdrive.Namespace{ID: 1, Medium: f, Size: size, Identity: path}
		if drive, err = softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{ns}}); err != nil {
			return err
		}
	}

	s.AnyHost = len(s.Hosts) == 0
	tgt, err := target.New(dev, s.Config)
	if err != nil {
		return err
	}
	defer closing(tgt)
	for i, id := range ids {
		if err := tgt.AddNamespace(target.Namespace{ID: uint32(i + 1), Drive: drive, DriveID: id}); err != nil {
			return err
		}
	}
	entry, err := tgt.Listen(s.addr)
	if err != nil {
		return err
	}
	if len(s.links) > 0 {
		node, err := mdns.Listen(ctx, mdns.Config{Links: s.links, Logger: s.Logger})
		if err != nil {
			return err
		}
		defer node.Close()
		ad, err := nvmeof.Advertise(ctx, nvmeof.Controller{
			Instance:  fmt.Sprint("offload ", entry.Addr),
			Transport: entry.Transport,
			Addrs:     []netip.Addr{entry.Addr.Addr()},
			Port:      entry.Addr.Port(),
		}, nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Logger: s.Logger})
		if err != nil {
			return err
		}
		defer ad.Close()
	}
	fmt.Fprintf(w, "serving %s at %v over %v on %s, %v provider\n", entry.NQN, entry.Addr, entry.Transport, dev.Name(), dev.Provider())
	for ev, err := range tgt.Watch(ctx) {
		if err != nil || ev.Kind == target.NamespaceFailed {
			return errors.Join(err, ev.Err)
		}
		fmt.Fprintf(w, "%v: %q from %v\n", ev.Kind, ev.Host.NQN, ev.RemoteAddr)
	}
	fmt.Fprintf(w, "%+v\n", tgt.Stats())
	return nil
}
