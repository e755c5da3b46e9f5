package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
	"github.com/nvmfkit/nvmfkit/offload/vfio"
)

// A server is a target.Server or a target.Target.
type server interface {
	Listen(netip.AddrPort) (fabrics.Entry, error)
	Watch(context.Context) iter.Seq2[target.Event, error]
	Stats() target.Stats
}

func openDevice(s settings) (*offload.Device, error) {
	info, err := offload.DeviceFor(s.addr.Addr())
	if err != nil {
		return nil, err
	}
	if s.software {
		return offload.Open(info.Name, offload.Config{Provider: offload.Software, Logger: s.target.Logger})
	}
	dev, err := offload.Open(info.Name, offload.Config{Logger: s.target.Logger})
	if errors.Is(err, errors.ErrUnsupported) {
		err = fmt.Errorf("%w; add -software, or use NVIDIA's kernel target (run offload without flags to see what this machine has)", err)
	}
	return dev, err
}

type drive interface {
	target.Drive
	io.Closer
}

func openDrive(ctx context.Context, s settings) (drive, error) {
	if s.file != "" {
		return softdrive.Open(s.file, softdrive.Config{})
	}
	return vfio.Open(ctx, s.pci, vfio.Config{Poll: !s.software, Logger: s.target.Logger})
}

// advertise announces the discovery controller at port on the links of -iface, if
// there are any.
func advertise(ctx context.Context, port fabrics.Entry, s settings) (withdraw func(), _ error) {
	if len(s.links) == 0 {
		return func() {}, nil
	}
	node, err := mdns.Listen(ctx, mdns.Config{Links: s.links, Logger: s.target.Logger})
	if err != nil {
		return nil, err
	}
	ad, err := nvmeof.Advertise(ctx, nvmeof.Controller{
		Instance:  fmt.Sprint("offload ", port.Addr),
		Transport: port.Transport,
		Addrs:     []netip.Addr{port.Addr.Addr()},
		Port:      port.Addr.Port(),
	}, nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Logger: s.target.Logger})
	if err != nil {
		node.Close()
		return nil, err
	}
	return func() {
		ad.Close()
		node.Close()
	}, nil
}
