package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

const vol1 = "nqn.2026-01.org.example:vol1"

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

// Multicast is simulated and TCP is on loopback. With RoCE, the DDC takes no port
// that the test would have to find for it.
func TestRegisters(t *testing.T) {
	for flags, left := range map[string]int{"-register push": 1, "-register push -deregister": 0, "-register pull": 1, "-register pull -deregister": 0} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			sim := simnet.New()
			lan, array, central := sim.NewLAN(), sim.NewHost(), sim.NewHost()
			array.Attach("eth1", lan, "127.0.0.1/8")
			central.Attach("eth0", lan, "127.0.0.2/8")
			node, err := mdns.Listen(central.Context(t.Context()), mdns.Config{})
			require.NoError(t, err)
			defer node.Close()
			c, err := cdc.Start(t.Context(), cdc.Config{
				Controller: nvmeof.Controller{Instance: exampletest.Hostile, Addrs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}},
				Advertise:  nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}}, Listeners: []net.Listener{listen(t)},
			})
			require.NoError(t, err)
			defer c.Close()

			ctx, interrupt := context.WithTimeout(array.Context(t.Context()), time.Minute)
			defer interrupt()
			var verbose exampletest.Terminal
			r, w := io.Pipe()
			go func() {
				defer w.Close()
				args := flags + " -name port1 -host box -port 4420 -nqn " + vol1 + "-discovery -transport roce -iface eth1 -addr 127.0.0.1 -subsystem " + vol1 + "@192.0.2.7:4420"
				s := parseFlags(strings.Fields(args))
				s.ddc.Logger = verbose.Logger()
				assert.NoError(t, run(ctx, s, w))
			}()
			out := bufio.NewScanner(r)
			var lines []string
			for len(lines) < 2 && out.Scan() {
				lines = append(lines, out.Text())
			}
			assert.ElementsMatch(t, []string{
				`advertising ddc "port1" on port 4420 over roce as ` + vol1 + "-discovery",
				`cdc "\u009b2J\u202e" on "eth1": registered by ` + strings.Fields(flags)[1],
			}, lines)
			for ev, err := range c.Watch(ctx) {
				require.NoError(t, err)
				assert.Equal(t, vol1+" roce 192.0.2.7:4420", fmt.Sprint(ev.Record.Entries[0].NQN, " ", ev.Record.Entries[0].Transport, ev.Record.Entries[0].Addr))
				break
			}
			interrupt()
			_, _ = io.Copy(io.Discard, r)
			assert.Len(t, c.Records(), left)
			assert.Contains(t, verbose.String(), exampletest.Escaped)
			verbose.CheckHarmless(t)
		})
	}
}

func TestExitCodes(t *testing.T) {
	_, taken, _ := net.SplitHostPort(listen(t).Addr().String())
	exampletest.CheckExits(t, "-iface "+exampletest.Loopback(t), []exampletest.Exit{
		{Args: "-v -dns 127.0.0.1:1 -domain example.org -key /dev/stdin", Stop: true, Text: "link is up"},
		{Args: "-external -no-mdns", Stop: true, Text: "advertising"},
		{Args: "-bogus", Code: 2, Text: "not defined"},
		{Args: "-iface lo -secrets=", Code: 2, Text: "-secrets"},
		{Args: "-iface lo -secrets main.go", Code: 1, Text: "line 1"},
		{Args: "-iface lo -tls-keys main.go", Code: 1, Text: "line 1"},
		{Args: "extra", Code: 2, Text: `"extra"`},
		{Args: "-v -port 0", Code: 2, Text: "port 0"},
		{Args: "-port 65536", Code: 2, Text: "port 65536"},
		{Args: "-name " + strings.Repeat("x", 64), Code: 2, Text: "64 bytes"},
		{Args: "-name a\x1b[2J", Code: 2, Text: `"a\x1b[2J"`},
		{Args: "-nqn a\x1b[2J", Code: 2, Text: `"a\x1b[2J"`},
		{Args: "-nqn target-1", Code: 2, Text: `"target-1"`},
		{Args: "-transport fc", Code: 2, Text: `"fc"`},
		{Args: "-transport rdma", Code: 2, Text: "tcp, roce or iwarp"},
		{Args: "-register shove", Code: 2, Text: "none, push or pull"},
		{Args: "-subsystem " + vol1, Code: 2, Text: "NQN@IP:PORT"},
		{Args: "-subsystem a\x1b@192.0.2.7:4420", Code: 2, Text: "control characters"},
		{Args: "-subsystem " + vol1 + "@224.0.0.1:1", Code: 2, Text: "unicast"},
		{Args: "-subsystem " + vol1 + "@0.0.0.0:0", Code: 2, Text: "needs a port"},
		{Args: "-external -no-mdns -subsystem " + vol1 + "@0.0.0.0:4420", Stop: true, Text: "advertising"},
		{Args: "-cdc 127.0.0.1:8009", Code: 2, Text: "push or pull"},
		{Args: "-dns 127.0.0.1:53", Code: 2, Text: "-domain"},
		{Args: "-key file", Code: 2, Text: "-domain"},
		{Args: "-iface nonesuch", Code: 1, Text: `"nonesuch"`},
		{Args: "-addr 127.0.0.1 -port " + taken, Code: 1, Text: taken},
		{Args: "-dns 127.0.0.1:53 -domain example.org -key nonesuch", Code: 1, Text: "nonesuch"},
	})
}

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-addr IP, -allow NQN, -cdc IP:PORT, -deregister, -dns HOST:PORT, -dns-local, -dns-yield, -domain ZONE, "+
		"-external, -hold-down duration, -host LABEL, -iface NAME, -key FILE, -name INSTANCE, -no-ddcpull, -no-mdns, -nqn NQN, "+
		"-nvmet, -open-log, -port uint, -register none|push|pull, -secrets FILE, -stay-listed, -subsystem NQN@IP:PORT, -tls-keys FILE, -transport tcp|roce|iwarp, "+
		"-v, -zone")
}
