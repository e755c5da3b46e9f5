package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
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
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

// start runs the program on a free port of loopback until stop is called. Each
// call of expect reads on until it has seen all of some lines.
func start(ctx context.Context, t *testing.T, args ...string) (addr netip.AddrPort, expect func(...string), stop func() (log string)) {
	s := parseFlags(args)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	var verbose exampletest.Terminal
	s.CDC.Listeners, s.CDC.Logger = []net.Listener{l}, verbose.Logger()
	ctx, interrupt := context.WithTimeout(ctx, time.Minute)
	r, w := io.Pipe()
	go func() {
		defer w.Close()
		assert.NoError(t, run(ctx, s, w))
	}()
	out := bufio.NewScanner(r)
	expect = func(want ...string) {
		var got []string
		for len(got) < len(want) && out.Scan() {
			got = append(got, out.Text())
		}
		assert.ElementsMatch(t, want, got)
	}
	return netip.MustParseAddrPort(l.Addr().String()), expect, func() string {
		interrupt()
		_, _ = io.Copy(io.Discard, r)
		verbose.CheckHarmless(t)
		return verbose.String()
	}
}

func TestAlertsAndKeepsState(t *testing.T) {
	sim := simnet.New()
	lan, machine, stranger := sim.NewLAN(), sim.NewHost(), sim.NewHost()
	machine.Attach("eth1", lan, "192.0.2.1/24")
	stranger.Attach("eth0", lan, "192.0.2.2/24")
	node, err := mdns.Listen(stranger.Context(t.Context()), mdns.Config{})
	require.NoError(t, err)
	defer node.Close()
	other, err := nvmeof.Advertise(t.Context(), nvmeof.Controller{Instance: exampletest.Hostile, Role: fabrics.CDC, Port: 8009},
		nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{node}})
	require.NoError(t, err)
	defer other.Close()

	const advertising = `advertising cdc "central" on port 9 as nqn.2026-01.org.example:cdc`
	args := append(strings.Fields("-name central -host box -port 9 -nqn nqn.2026-01.org.example:cdc -iface eth1 -state"), filepath.Join(t.TempDir(), "cdc.db"))
	addr, expect, stop := start(machine.Context(t.Context()), t, args...)
	expect(advertising, `alert: another CDC added: "\u009b2J\u202e" on "eth1" at [192.0.2.2:8009]`)

	_, err = nvmetcp.Dial(t.Context(), addr, nvmetcp.ClientConfig{Host: fabrics.Host{NQN: "a\x1b[2J"}})
	assert.Error(t, err)
	client, err := nvmetcp.Dial(t.Context(), addr, nvmetcp.ClientConfig{Host: fabrics.Host{NQN: "a\u200b\""}})
	require.NoError(t, err)
	defer client.Close()
	entry := fabrics.Entry{NQN: "vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
	require.NoError(t, client.Register(t.Context(), nvmetcp.Registration{Entries: []fabrics.Entry{entry}}))
	const record = `record added: "a\u200b\"" subsystems=1 hosts=0 pulled=false `
	expect(record + "connected=true")
	assert.Contains(t, stop(), exampletest.Escaped)

	_, expect, stop = start(t.Context(), t, append(args, "-no-mdns")...)
	expect(advertising, record+"connected=false")
	stop()
}

func TestPullsAndAudits(t *testing.T) {
	array, err := nvmetcp.NewServer(nvmetcp.ServerConfig{NQN: "nqn.2026-01.org.example:array"})
	require.NoError(t, err)
	defer array.Close()
	require.NoError(t, array.SetEntries([]fabrics.Entry{{NQN: "vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { assert.ErrorIs(t, array.Serve(l), net.ErrClosed) }()

	s := parseFlags([]string{"-no-mdns", "-audit", "-pull", l.Addr().String()})
	own, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	s.CDC.Listeners = []net.Listener{own}
	ctx, interrupt := context.WithTimeout(t.Context(), time.Minute)
	defer interrupt()
	r, w := io.Pipe()
	go func() { w.CloseWithError(run(ctx, s, w)) }()
	want := `registration "nqn.2026-01.org.example:array" at "` + l.Addr().String() + `": pulled 1 entries`
	var line string
	for out := bufio.NewScanner(r); !strings.HasPrefix(line, "audit") && out.Scan(); {
		line = out.Text()
	}
	assert.Contains(t, line, want)
	interrupt()
	_, err = io.Copy(io.Discard, r)
	assert.NoError(t, err)
}

func TestExitCodes(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	_, taken, _ := net.SplitHostPort(l.Addr().String())
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile("notes.txt", []byte("not a state file\n"), 0o600))
	exampletest.CheckExits(t, "-iface "+exampletest.Loopback(t), []exampletest.Exit{
		{Args: "-v -dns 127.0.0.1:1 -domain example.org -key /dev/stdin", Stop: true, Text: "link is up"},
		{Args: "-bogus", Code: 2, Text: "not defined"},
		{Args: "-iface lo -secrets=", Code: 2, Text: "-secrets"},
		{Args: "-iface lo -secrets absent", Code: 1, Text: "absent"},
		{Args: "-iface lo -tls-keys absent", Code: 1, Text: "absent"},
		{Args: "extra", Code: 2, Text: `"extra"`},
		{Args: "-v -port 0", Code: 2, Text: "port 0"},
		{Args: "-retention 0", Code: 2, Text: "-retention"},
		{Args: "-name a\x1b[2J", Code: 2, Text: `"a\x1b[2J"`},
		{Args: "-nqn a\x1b[2J", Code: 2, Text: `"a\x1b[2J"`},
		{Args: "-key file", Code: 2, Text: "-domain"},
		{Args: "-dns 127.0.0.1:53 -domain example.org -key nonesuch", Code: 1, Text: "nonesuch"},
		{Args: "-state notes.txt", Code: 1, Text: `"notes.txt": damaged`},
		{Args: "-zones notes.txt", Code: 1, Text: `"notes.txt": line 1`},
		{Args: "-zones nonesuch", Code: 1, Text: "nonesuch"},
		{Args: "-zones=", Code: 2, Text: "needs a file"},
		{Args: "-state no/such/file", Code: 1, Text: "no/such/file"},
		{Args: "-pull 0.0.0.0:8009", Code: 2, Text: "unicast"},
		{Args: "-iface nonesuch", Code: 1, Text: `"nonesuch"`},
		{Args: "-addr 127.0.0.1 -port " + taken, Code: 1, Text: taken},
	})
}

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-addr IP, -audit, -discard-zones, -dns HOST:PORT, -dns-local, -domain ZONE, -goodbye, -host LABEL, -iface NAME, "+
		"-key FILE, -name INSTANCE, -ncc-for-all, -no-ddcpull, -no-mdns, -nqn NQN, -open-log, -own-entry, -port uint, -pull IP:PORT, -pull-advertised, -retention duration, -secrets FILE, -start-hold duration, -state FILE, -tls-keys FILE, "+
		"-v, -zones FILE")
}

func TestNoGoodbyeWithZones(t *testing.T) {
	for args, want := range map[string]bool{"": true, "-goodbye=false": false, "-zones f": false, "-goodbye -zones f": true} {
		assert.Equal(t, want, parseFlags(strings.Fields(args)).goodbye, args)
	}
}

func TestOpenLogTakesNoChanges(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile("secrets", []byte("nqn.known "+fabrics.NewSecret(fabrics.SHA256).Reveal()), 0o600))
	require.NoError(t, os.WriteFile("zones.json", []byte(`{"zones": []}`), 0o600))
	addr, expect, stop := start(t.Context(), t, strings.Fields("-no-mdns -name c -nqn nqn.2026-01.org.example:cdc -start-hold 0 -open-log -secrets secrets -zones zones.json")...)
	defer stop()
	expect(`advertising cdc "c" on port 8009 as nqn.2026-01.org.example:cdc`)
	client, err := nvmetcp.Dial(t.Context(), addr, nvmetcp.ClientConfig{})
	require.NoError(t, err)
	defer client.Close()
	_, err = client.ReadLog(t.Context(), nvmetcp.LogOptions{})
	assert.NoError(t, err)
	entry := fabrics.Entry{NQN: "vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
	assert.ErrorIs(t, client.Register(t.Context(), nvmetcp.Registration{Entries: []fabrics.Entry{entry}}), nvmetcp.ErrDenied)
	assert.ErrorIs(t, client.AddZoneGroup(t.Context(), zoning.Group{ID: zoning.GroupID{Name: "g"}}), nvmetcp.ErrDenied)
}
