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
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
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
	began    = time.Now()
	logger   *slog.Logger
	running  []io.Closer
)

func main() {
	verbose := flag.Bool("v", false, "log to standard error")
	flag.Parse()
	if flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "fabric: unexpected argument %q\n", flag.Arg(0))
		os.Exit(2)
	} else if *verbose {
		logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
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

// check ends the story after an error, or a signal, and lets everyone say goodbye.
func check(err error) {
	if err == nil {
		return
	}
	for _, c := range slices.Backward(running) {
		c.Close()
	}
	if errors.Is(err, context.Canceled) {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, "fabric:", err)
	os.Exit(1)
}

func started[C io.Closer](c C, err error) C {
	check(err)
	running = append(running, c)
	return c
}

func listen(ctx context.Context) *mdns.Node {
	links, err := net.Interfaces()
	check(err)
	lo := slices.IndexFunc(links, func(l net.Interface) bool { return l.Flags&net.FlagLoopback != 0 })
	if lo < 0 {
		check(errors.New("there is no loopback interface"))
	}
	return started(mdns.Listen(ctx, mdns.Config{Links: []string{links[lo].Name}, Logger: logger}))
}

func ours(ev nvmeof.Event) bool { return strings.HasSuffix(ev.Controller.Instance, tag) }

// plugIn gives a controller its name, its multicast DNS node and its TCP port.
func plugIn(ctx context.Context, party string) (nvmeof.Controller, nvmeof.AdvertiseConfig, []net.Listener) {
	node := listen(ctx)
	return nvmeof.Controller{Instance: party + tag, NQN: fabrics.NQN(prefix + party + tag), Addrs: loopback},
		nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}, Accept: ours},
		[]net.Listener{started(net.Listen("tcp", "127.0.0.1:0"))}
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

// A host prints what it finds.
type host struct {
	next func() (nvmeof.Event, error, bool)
	seen map[string]nvmeof.Event // the last event of each instance
}

func say(verb string, c nvmeof.Controller, rest string) {
	fmt.Printf("%5.2fs  %-7s %v %q%s\n", time.Since(began).Seconds(), verb, c.Role, c.Instance, rest)
}

// await prints events until the last one of each party is of the given kind.
func (h host) await(ctx context.Context, kind dnssd.EventKind, parties ...string) {
	for slices.ContainsFunc(parties, func(party string) bool { return h.seen[party+tag].Kind != kind }) {
		ev, _, ok := h.next() // an error is about a stranger
		switch c := ev.Controller; {
		case !ok:
			check(fmt.Errorf("the host never saw %v %v; is multicast on loopback blocked? (%w)", parties, kind, ctx.Err()))
		case !ours(ev):
			continue
		case ev.Kind != dnssd.Removed:
			say(ev.Kind.String(), c, fmt.Sprintf(" at %v over %v", c.AddrPorts(), c.Transport))
			ev.Kind = dnssd.Added
		case c.Role == fabrics.DDC && h.seen["cdc"+tag].Kind == dnssd.Added:
			say("removed", c, ": it yields to the CDC")
		default:
			say("removed", c, "")
		}
		h.seen[ev.Controller.Instance] = ev
	}
}

// read prints the discovery log of a party, once that has n entries.
func (h host) read(ctx context.Context, party string, n int) {
	c := h.seen[party+tag].Controller
	client := started(nvmetcp.DialAny(ctx, c.AddrPorts(), nvmetcp.ClientConfig{NQN: c.NQN}))
	for log, err := range client.WatchLog(ctx, nvmetcp.LogOptions{}) {
		check(err)
		if len(log.Entries) >= n {
			for _, e := range log.Entries {
				say("read", c, fmt.Sprintf(": subsystem %s at %v", e.NQN, e.Addr))
			}
			return
		}
	}
	check(ctx.Err())
}
