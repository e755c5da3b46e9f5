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
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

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
				Controller: nvmeof.Controller{Instance: "\u009b2J\u202e", Addrs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}},
				Advertise:  nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}}, Listeners: []net.Listener{listen(t)},
			})
			require.NoError(t, err)
			defer c.Close()

			ctx, interrupt := context.WithTimeout(array.Context(t.Context()), time.Minute)
			defer interrupt()
			r, w := io.Pipe()
			go func() {
				defer w.Close()
				args := flags + " -name port1 -host box -port 4420 -nqn " + vol1 + "-discovery -transport roce -iface eth1 -addr 127.0.0.1 -subsystem " + vol1 + "@192.0.2.7:4420"
				assert.Zero(t, run(ctx, strings.Fields(args), w, w))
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
		})
	}
}

func TestExitCodes(t *testing.T) {
	_, taken, _ := net.SplitHostPort(listen(t).Addr().String())
	sim := simnet.New()
	machine := sim.NewHost()
	machine.Attach("eth1", sim.NewLAN(), "192.0.2.7/24")
	for args, want := range map[string]struct {
		code int
		text string
	}{
		"-h":                               {0, "-nvmet"},
		"-bogus":                           {2, "not defined"},
		"extra":                            {2, `"extra"`},
		"-v -port 0":                       {2, "port 0"},
		"-port 65536":                      {2, "port 65536"},
		"-name " + strings.Repeat("x", 64): {2, "64 bytes"},
		"-name a\x1b[2J":                   {2, `"a\x1b[2J"`},
		"-nqn a\x1b[2J":                    {2, `"a\x1b[2J"`},
		"-nqn target-1":                    {2, `"target-1"`},
		"-transport fc":                    {2, `"fc"`},
		"-transport rdma":                  {2, "tcp, roce or iwarp"},
		"-register shove":                  {2, "none, push or pull"},
		"-subsystem " + vol1:               {2, "NQN@IP:PORT"},
		"-subsystem a\x1b@192.0.2.7:4420":  {2, "control characters"},
		"-subsystem " + vol1 + "@[::]:1":   {2, "unicast"},
		"-cdc 127.0.0.1:8009":              {2, "push or pull"},
		"-dns 127.0.0.1:53":                {2, "-domain"},
		"-key file":                        {2, "-domain"},
		"-iface nonesuch":                  {1, `"nonesuch"`},
		"-addr 127.0.0.1 -port " + taken:   {1, taken},
		"-dns 127.0.0.1:53 -domain example.org -key nonesuch": {1, "nonesuch"},
	} {
		var out strings.Builder
		assert.Equal(t, want.code, run(machine.Context(t.Context()), strings.Fields(args), &out, &out), args)
		assert.Contains(t, out.String(), want.text, args)
		assert.NotContains(t, out.String(), "\x1b", args)
		if want.code == 1 {
			assert.Equal(t, 1, strings.Count(out.String(), "\n"), args)
		}
	}
}
