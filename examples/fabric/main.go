// Fabric tells the story of TP8009 in one process, on the loopback interface and
// without root: a host finds two DDCs; a CDC appears; the DDCs register with it,
// one by push and one by pull, and stop advertising themselves; the host reads both
// subsystems from the CDC; they all leave.
//
// Each party has sockets of its own, and every line is what the host learned from
// multicast DNS or NVMe/TCP. Other programs on loopback are ignored.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"iter"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const prefix = "nqn.2026-01.org.example:"

var (
	loopback = []netip.Addr{netip.MustParseAddr("127.0.0.1")}
	tag      = "-" + strings.ToLower(rand.Text()[:6]) // ends the names of this run's parties
	logger   *slog.Logger
)

func main() {
	logger = parseFlags()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	h := host{seen: make(map[string]nvmeof.Event)}
	h.next, _ = iter.Pull2(nvmeof.Discover(ctx, listen(ctx), nvmeof.Query{}))

	// With no CDC on the link, each DDC offers itself to hosts.
	pusher, puller := startDDC(ctx, nvmeof.Push, 4420), startDDC(ctx, nvmeof.Pull, 4421)
	h.await(ctx, dnssd.Added, "push-ddc", "pull-ddc")
	h.read(ctx, "push-ddc", 1)
	h.read(ctx, "pull-ddc", 1)

	// A CDC appears. The DDCs register with it, and leave the hosts to it.
	central := startCDC(ctx)
	h.await(ctx, dnssd.Added, "cdc")
	h.await(ctx, dnssd.Removed, "push-ddc", "pull-ddc")
	h.read(ctx, "cdc", 2)

	check(errors.Join(pusher.Close(), puller.Close(), central.Close()))
	h.await(ctx, dnssd.Removed, "cdc")
}

func startDDC(ctx context.Context, mode nvmeof.RegistrationMode, port uint16) *ddc.DDC {
	volume := fabrics.Entry{NQN: fabrics.NQN(prefix + mode.String() + "ed"), Transport: fabrics.TCP, Addr: netip.AddrPortFrom(loopback[0], port)}
	cfg := ddc.Config{Exports: []ddc.Export{{Entry: volume, AnyHost: true}}, Logger: logger}
	cfg.Controller, cfg.Advertise, cfg.Listeners = plugIn(ctx, mode.String()+"-ddc")
	cfg.Advertise.Registration = mode
	return started(ddc.Start(ctx, cfg))
}

func startCDC(ctx context.Context) *cdc.CDC {
	cfg := cdc.Config{Logger: logger}
	cfg.Controller, cfg.Advertise, cfg.Listeners = plugIn(ctx, "cdc")
	cfg.AllowRegister = func(_ context.Context, p nvmetcp.Peer, _ nvmetcp.Registration) error {
		if !strings.HasSuffix(string(p.Host.NQN), tag) {
			return nvmetcp.ErrDenied
		}
		return nil
	}
	return started(cdc.Start(ctx, cfg))
}

// plugIn gives a controller its name, its multicast DNS node and its TCP port.
func plugIn(ctx context.Context, party string) (nvmeof.Controller, nvmeof.AdvertiseConfig, []net.Listener) {
	node := listen(ctx)
	return nvmeof.Controller{Instance: party + tag, NQN: fabrics.NQN(prefix + party + tag), Addrs: loopback},
		nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}, Accept: ours},
		[]net.Listener{started(net.Listen("tcp", "127.0.0.1:0"))}
}

func ours(ev nvmeof.Event) bool { return strings.HasSuffix(ev.Controller.Instance, tag) }
