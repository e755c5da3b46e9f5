package main

import (
	"bufio"
	"context"
	"io"
	"log"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"text/tabwriter"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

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

func captureLog(t *testing.T) *strings.Builder {
	var b strings.Builder
	log.SetOutput(&b)
	t.Cleanup(func() { log.SetOutput(os.Stderr) })
	return &b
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

		var stdout strings.Builder
		stderr := captureLog(t)
		start := time.Now()
		require.NoError(t, run(ctx, parseFlags([]string{"-json"}), &stdout))
		assert.Equal(t, 2*time.Second, time.Since(start))
		assert.Equal(t, `{"event":"added","instance":"array","role":"ddc","pull":true,`+rest+
			`{"event":"added","instance":"central","role":"cdc","pull":false,`+rest, stdout.String())
		assert.Contains(t, stderr.String(), `"carrier-pigeon"`)

		stdout.Reset()
		require.NoError(t, run(ctx, parseFlags(strings.Fields("-timeout 1s -iface eth1")), &stdout))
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
		require.NoError(t, run(ctx, parseFlags([]string{"-watch", "-json"}), &stdout))
		const array = `"instance":"array","role":"ddc","pull":false,` + rest
		assert.Equal(t, `{"event":"added",`+array+`{"event":"removed",`+array, stdout.String())
	})
}

func TestDeadServerFailsUnlessInterrupted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, stderr := parseFlags(strings.Fields("-dns 127.0.0.1:1 -domain example.org")), captureLog(t)
		s.sd.DNS.DialContext = func(context.Context, string, string) (net.Conn, error) { return nil, io.EOF }
		assert.ErrorContains(t, run(t.Context(), s, io.Discard), "127.0.0.1:1")
		assert.Empty(t, stderr.String())

		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, interrupt)
		assert.NoError(t, run(ctx, s, io.Discard))
		assert.Contains(t, stderr.String(), "127.0.0.1:1")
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
		assert.NoError(t, run(ctx, parseFlags(strings.Fields("-watch -timeout 1m -json -log -hostnqn me")), w))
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
	for _, json := range []bool{false, true} {
		out, s := captureLog(t), settings{json: json, log: true}
		s.client.DialContext = func(context.Context, string, string) (net.Conn, error) { return nil, io.EOF }
		require.NoError(t, s.show(t.Context(), tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), ev))
		assert.Regexp(t, "^[ -~\n\ufffd]*$", out.String())
		assert.Equal(t, 2, strings.Count(out.String(), "\n"), out.String())
	}
}

func TestExitCodes(t *testing.T) {
	exampletest.Stranger(t.Context(), t, mdns.Config{Links: []string{exampletest.Loopback(t)}})
	exampletest.CheckExits(t, "-iface "+exampletest.Loopback(t), []exampletest.Exit{
		{Args: "-v -timeout 10ms", Code: 0, Text: "INSTANCE"},
		{Args: "-watch -timeout 10ms", Code: 0, Text: "INSTANCE"},
		{Args: "-v -watch", Stop: true, Text: " " + exampletest.Escaped},
		{Args: "-v -watch", Stop: true, Text: `\x1b[2J`},
		{Args: "-v -watch -json", Stop: true, Text: `"instance":"` + exampletest.Escaped},
		{Args: "-hostnqn a\x1b[2J", Code: 2, Text: `"a\x1b[2J"`},
		{Args: "-bogus", Code: 2, Text: "not defined"},
		{Args: "extra", Code: 2, Text: "no arguments"},
		{Args: "-timeout 0", Code: 2, Text: "above zero"},
		{Args: "-dns 127.0.0.1:53", Code: 2, Text: "omain"},
		{Args: "-iface nonesuch", Code: 1, Text: `"nonesuch"`},
	})
}

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-dns HOST:PORT, -domain ZONE, -hostnqn NQN, -iface NAME, -json, -log, -secrets FILE, -timeout duration, -tls-keys FILE, "+
		"-v, -watch")
}
