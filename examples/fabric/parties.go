package main

import (
	"context"
	"crypto/rand"
	"io"
	"iter"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// A fabric starts the parties. They know each other from strangers by the random
// tag in their names.
type fabric struct {
	tag     string
	logger  *slog.Logger
	closers []func() error
}

func newFabric(logger *slog.Logger) *fabric {
	return &fabric{tag: strings.ToLower(rand.Text()[:6]), logger: logger}
}

func (f *fabric) nqn(party string) fabrics.NQN {
	return fabrics.NQN("nqn.2026-01.org.example:" + f.tag + ":" + party)
}

func (f *fabric) party(nqn fabrics.NQN) (name string, ours bool) {
	return strings.CutPrefix(string(nqn), string(f.nqn("")))
}

func (f *fabric) close() {
	for _, closer := range slices.Backward(f.closers) {
		_ = closer()
	}
}

func (f *fabric) node(ctx context.Context) (*mdns.Node, error) {
	links, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	name := "lo"
	if i := slices.IndexFunc(links, func(l net.Interface) bool { return l.Flags&net.FlagLoopback != 0 }); i >= 0 {
		name = links[i].Name
	}
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{name}, Logger: f.logger})
	if err == nil {
		f.closers = append(f.closers, node.Close)
	}
	return node, err
}

// plugIn gives a controller its name, its multicast DNS node and its TCP port.
func (f *fabric) plugIn(ctx context.Context, party string) (c nvmeof.Controller, ad nvmeof.AdvertiseConfig, _ []net.Listener, err error) {
	node, err := f.node(ctx)
	if err != nil {
		return c, ad, nil, err
	}
	c = nvmeof.Controller{Instance: party + "-" + f.tag, NQN: f.nqn(party), Addrs: []netip.Addr{loopback}}
	ad = nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}}
	ad.Accept = func(ev nvmeof.Event) bool {
		_, ours := f.party(ev.Controller.NQN)
		return ours
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	return c, ad, []net.Listener{l}, err
}

func (f *fabric) startDDC(ctx context.Context, r nvmeof.RegistrationMode, subsystem fabrics.NQN, port uint16) (d *ddc.DDC, err error) {
	addr := netip.AddrPortFrom(loopback, port)
	cfg := ddc.Config{Exports: []ddc.Export{{Entry: fabrics.Entry{NQN: subsystem, Transport: fabrics.TCP, Addr: addr}}}, Logger: f.logger}
	if cfg.Controller, cfg.Advertise, cfg.Listeners, err = f.plugIn(ctx, r.String()+"-ddc"); err != nil {
		return nil, err
	}
	cfg.Advertise.Registration = r
	if d, err = ddc.Start(ctx, cfg); err == nil {
		f.closers = append(f.closers, d.Close)
	}
	return d, err
}

func (f *fabric) startCDC(ctx context.Context) (c *cdc.CDC, err error) {
	cfg := cdc.Config{Logger: f.logger}
	cfg.AllowRegister = func(_ context.Context, p nvmetcp.Peer, _ nvmetcp.Registration) error {
		if _, ours := f.party(p.Host.NQN); !ours {
			return nvmetcp.ErrDenied
		}
		return nil
	}
	if cfg.Controller, cfg.Advertise, cfg.Listeners, err = f.plugIn(ctx, "cdc"); err != nil {
		return nil, err
	}
	if c, err = cdc.Start(ctx, cfg); err == nil {
		f.closers = append(f.closers, c.Close)
	}
	return c, err
}

func (f *fabric) startHost(ctx context.Context, out io.Writer) (*host, error) {
	node, err := f.node(ctx)
	if err != nil {
		return nil, err
	}
	next, stop := iter.Pull2(nvmeof.Discover(ctx, node, nvmeof.Query{}))
	f.closers = append(f.closers, func() error { stop(); return nil })
	return &host{fabric: f, out: out, start: time.Now(), next: next, last: make(map[string]nvmeof.Event)}, nil
}
