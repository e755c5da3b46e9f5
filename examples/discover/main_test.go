package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// simulate gives a test a LAN. Its ctx puts the program there, as eth1, and
// publish puts services there from another machine.
func simulate(t *testing.T, test func(t *testing.T, ctx context.Context, publish func(name, p string, subtypes ...string) dnssd.Publication)) {
	synctest.Test(t, func(t *testing.T) {
		sim := simnet.New()
		lan, host, array := sim.NewLAN(), sim.NewHost(), sim.NewHost()
		host.Attach("eth1", lan, "192.0.2.9/24", "fe80::9/64")
		array.Attach("eth0", lan, "192.0.2.7/24", "fe80::7/64")
		node, err := mdns.Listen(array.Context(t.Context()), mdns.Config{})
		require.NoError(t, err)
		defer node.Close()
		test(t, host.Context(t.Context()), func(name, p string, subtypes ...string) dnssd.Publication {
			txt, err := txtrecord.New(txtrecord.Pair("p", p))
			require.NoError(t, err)
			pub, err := node.Publish(t.Context(), dnssd.Service{Instance: name, Type: dnssd.Type{Name: "nvme-disc"}, Subtypes: subtypes, Port: 8009, TXT: txt})
			require.NoError(t, err)
			return pub
		})
	})
}

const rest = `"transport":"tcp","nqn":"nqn.2014-08.org.nvmexpress.discovery","addrs":["192.0.2.7:8009","[fe80::7%eth1]:8009"],"interface":"eth1"}` + "\n"

func TestFinalState(t *testing.T) {
	simulate(t, func(t *testing.T, ctx context.Context, publish func(string, string, ...string) dnssd.Publication) {
		publish("central", "tcp", "_cdc")
		publish("array", "tcp", "_ddcpull")
		publish("bird", "carrier-pigeon")
		brief := publish("brief", "tcp")
		time.Sleep(10 * time.Second)
		time.AfterFunc(500*time.Millisecond, func() { brief.Close() })

		var stdout, stderr strings.Builder
		start := time.Now()
		require.Zero(t, run(ctx, []string{"-json"}, &stdout, &stderr))
		assert.Equal(t, 2*time.Second, time.Since(start))
		assert.Equal(t, `{"event":"added","instance":"array","role":"ddc","pull":true,`+rest+
			`{"event":"added","instance":"central","role":"cdc","pull":false,`+rest, stdout.String())
		assert.Contains(t, stderr.String(), `"carrier-pigeon"`)

		stdout.Reset()
		require.Zero(t, run(ctx, strings.Fields("-timeout 1s -iface eth1"), &stdout, &stderr))
		lines := slices.Collect(strings.Lines(stdout.String()))
		require.Len(t, lines, 3)
		assert.Equal(t, strings.Fields("added ddc,pull tcp eth1 array nqn.2014-08.org.nvmexpress.discovery 192.0.2.7:8009 [fe80::7%eth1]:8009"), strings.Fields(lines[1]))
		assert.Equal(t, strings.Index(lines[0], "ADDRESSES"), strings.Index(lines[2], "192.0.2.7"))
	})
}

func TestWatch(t *testing.T) {
	simulate(t, func(t *testing.T, ctx context.Context, publish func(string, string, ...string) dnssd.Publication) {
		pub := publish("array", "tcp")
		time.AfterFunc(time.Minute, func() { pub.Close() })
		ctx, interrupt := context.WithTimeout(ctx, time.Hour)
		defer interrupt()
		var stdout strings.Builder
		require.Zero(t, run(ctx, []string{"-watch", "-json"}, &stdout, io.Discard))
		const array = `"instance":"array","role":"ddc","pull":false,` + rest
		assert.Equal(t, `{"event":"added",`+array+`{"event":"removed",`+array, stdout.String())
	})
}

// Multicast is simulated and TCP is on loopback.
func TestLog(t *testing.T) {
	sim := simnet.New()
	lan, host, array := sim.NewLAN(), sim.NewHost(), sim.NewHost()
	host.Attach("eth1", lan, "127.0.0.2/8")
	array.Attach("eth0", lan, "127.0.0.1/8")
	node, err := mdns.Listen(array.Context(t.Context()), mdns.Config{})
	require.NoError(t, err)
	defer node.Close()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	entry := fabrics.Entry{NQN: "nqn.2026-01.org.example:vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
	d, err := ddc.Start(t.Context(), ddc.Config{
		Advertise: nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}},
		Listeners: []net.Listener{l}, Exports: []ddc.Export{{Entry: entry, Hosts: []fabrics.NQN{"me"}}},
	})
	require.NoError(t, err)
	defer d.Close()

	ctx, interrupt := context.WithCancel(host.Context(t.Context()))
	defer interrupt()
	r, w := io.Pipe()
	go func() {
		defer w.Close()
		assert.Zero(t, run(ctx, strings.Fields("-watch -timeout 1m -json -log -hostnqn me"), w, w))
	}()
	line, err := bufio.NewReader(r).ReadString('\n')
	assert.NoError(t, err)
	assert.Contains(t, line, `"interface":"eth1","entries":[{"nqn":"nqn.2026-01.org.example:vol1","transport":"tcp","addr":"192.0.2.7:4420"}]}`)
	interrupt()
	_, _ = io.Copy(io.Discard, r)
}

func TestHostileTextIsHarmless(t *testing.T) {
	const hostile = "a\x1b[2J\r\n\t\x7f\u009b\u202e\xff"
	ev := nvmeof.Event{Kind: dnssd.Added, Controller: nvmeof.Controller{
		Instance: hostile, NQN: hostile, Role: fabrics.DDC, Transport: fabrics.TCP,
		Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.7")}, Port: 8009,
	}}
	for json, lines := range map[bool]int{false: 3, true: 2} {
		var out strings.Builder
		p := newPrinter(settings{json: json, log: true}, &out, &out)
		p.client.DialContext = func(context.Context, string, string) (net.Conn, error) { return nil, io.EOF }
		require.NoError(t, p.print(t.Context(), ev))
		assert.Regexp(t, "^[ -~\n\ufffd]*$", out.String())
		assert.Equal(t, lines, strings.Count(out.String(), "\n"), out.String())
	}
}

func TestExitCodes(t *testing.T) {
	for args, want := range map[string]struct {
		code int
		text string
	}{
		"-h":                 {0, "-domain ZONE"},
		"-v":                 {0, "INSTANCE"},
		"-watch -timeout 1s": {0, "INSTANCE"},
		"-bogus":             {2, "not defined"},
		"extra":              {2, "no arguments"},
		"-timeout 0":         {2, "above zero"},
		"-dns 127.0.0.1:53":  {2, "omain"},
		"-iface nonesuch":    {1, `"nonesuch"`},
	} {
		simulate(t, func(t *testing.T, ctx context.Context, _ func(string, string, ...string) dnssd.Publication) {
			var out strings.Builder
			assert.Equal(t, want.code, run(ctx, strings.Fields(args), &out, &out), args)
			assert.Contains(t, out.String(), want.text, args)
			if want.code == 1 {
				assert.Equal(t, 1, strings.Count(out.String(), "\n"), args)
			}
		})
	}
}
