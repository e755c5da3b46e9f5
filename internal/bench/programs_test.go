//go:build interop && linux

package bench

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	hashicorp "github.com/hashicorp/mdns"
	"github.com/miekg/dns"
	pion "github.com/pion/mdns/v2"
	"golang.org/x/net/ipv4"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// Each program takes a number of services, prints "ready", and starts on SIGUSR1.
func TestMain(m *testing.M) {
	lab.Main(m, map[string]lab.Program{
		"nvmfkit":        program(publishOurs),
		"nvmfkit-browse": program(browseOurs),
		"hashicorp/mdns": program(publishHashicorp),
		"pion/mdns":      program(publishPion),
		"echo":           program(func(context.Context, int) error { return bare(true) }),
		"receive":        program(func(context.Context, int) error { return bare(false) }),
	})
}

func program(f func(ctx context.Context, services int) error) lab.Program {
	return func(ctx context.Context, args []string) error {
		services, err := strconv.Atoi(args[0])
		if err != nil {
			return err
		}
		start := make(chan os.Signal, 1)
		signal.Notify(start, syscall.SIGUSR1)
		fmt.Println("ready")
		<-start
		if err := f(ctx, services); err != nil {
			return err
		}
		<-ctx.Done()
		return nil
	}
}

// Every responder publishes the same services.
const (
	serviceType   = "_nvme-disc._tcp"
	responderAddr = "192.0.2.1"
	driverAddr    = "192.0.2.2"
)

var (
	ourType = dnssd.Type{Name: "nvme-disc"}
	group   = &net.UDPAddr{IP: net.IPv4(224, 0, 0, 251), Port: 5353}
)

func instance(i int) string { return fmt.Sprintf("ddc-%05d", i) }
func nqn(i int) string      { return fmt.Sprintf("nqn.2026-01.org.example:%05d", i) }

func heap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// reportHeap prints how far the heap has grown from base, at each SIGUSR2.
func reportHeap(base int, keep any) {
	asked := make(chan os.Signal, 1)
	signal.Notify(asked, syscall.SIGUSR2)
	go func() {
		for range asked {
			fmt.Println("heap", heap()-base)
			runtime.KeepAlive(keep)
		}
	}()
}

func publishOurs(ctx context.Context, services int) error {
	base := heap()
	node, err := mdns.Listen(ctx, mdns.Config{Host: "box"})
	if err != nil {
		return err
	}
	reportHeap(base, node)
	for i := range services {
		txt, err := txtrecord.New(txtrecord.Pair("p", "tcp"), txtrecord.Pair("nqn", nqn(i)))
		if err != nil {
			return err
		}
		if _, err := node.Publish(ctx, dnssd.Service{Instance: instance(i), Type: ourType, Port: 8009, TXT: txt}); err != nil {
			return err
		}
	}
	return nil
}

func browseOurs(ctx context.Context, services int) error {
	base := heap()
	start, cpu := time.Now(), cpuTime(os.Getpid())
	node, err := mdns.Listen(ctx, mdns.Config{})
	if err != nil {
		return err
	}
	reportHeap(base, node)
	for ev, err := range node.Browse(ctx, dnssd.Query{Types: []dnssd.Type{ourType}}) {
		if err != nil {
			return err
		}
		if ev.Kind == dnssd.Added && ev.Service.TXT.Get("nqn") != "" {
			if services--; services == 0 {
				fmt.Println("resolved", time.Since(start).Seconds(), (cpuTime(os.Getpid()) - cpu).Seconds())
			}
		}
	}
	return nil
}

// A zones is the usual way to give hashicorp/mdns more than one service.
type zones []hashicorp.Zone

func (zs zones) Records(q dns.Question) (records []dns.RR) {
	for _, z := range zs {
		records = append(records, z.Records(q)...)
	}
	return records
}

func publishHashicorp(_ context.Context, services int) error {
	iface, err := net.InterfaceByName("eth0")
	if err != nil {
		return err
	}
	var all zones
	for i := range services {
		s, err := hashicorp.NewMDNSService(instance(i), serviceType, "local.", "box.local.", 8009, []net.IP{net.ParseIP(responderAddr)}, []string{"p=tcp", "nqn=" + nqn(i)})
		if err != nil {
			return err
		}
		all = append(all, s)
	}
	_, err = hashicorp.NewServer(&hashicorp.Config{Zone: all, Iface: iface})
	return err
}

func publishPion(_ context.Context, services int) error {
	conn, err := net.ListenUDP("udp4", group)
	if err != nil {
		return err
	}
	options := []pion.ServerOption{pion.WithLocalNames("box.local"), pion.WithLocalAddress(net.ParseIP(responderAddr))}
	for i := range services {
		options = append(options, pion.WithService(pion.ServiceInstance{
			Instance: instance(i), Service: serviceType, Host: "box.local.", Port: 8009,
			Text: []pion.TXTEntry{pion.NewTXTString("p", "tcp"), pion.NewTXTString("nqn", nqn(i))},
		}))
	}
	_, err = pion.NewServer(ipv4.NewPacketConn(conn), nil, options...)
	return err
}

// bare is the least that a Go program can do with a packet: take it, and
// perhaps send it back.
func bare(echo bool) error {
	iface, err := net.InterfaceByName("eth0")
	if err != nil {
		return err
	}
	conn, err := net.ListenMulticastUDP("udp4", iface, group)
	if err != nil {
		return err
	}
	go func() {
		buf := make([]byte, 9000)
		for {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			if echo {
				_, _ = conn.WriteToUDPAddrPort(buf[:n], from)
			}
		}
	}()
	return nil
}
