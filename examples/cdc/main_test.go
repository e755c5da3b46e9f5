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
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// start runs the program on a free port of loopback until stop is called. Each
// call of expect reads on until it has seen all of some lines.
func start(ctx context.Context, t *testing.T, args ...string) (addr netip.AddrPort, expect func(...string), stop func()) {
	s, err := parseFlags(args, io.Discard)
	require.NoError(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	s.cdc.Listeners = []net.Listener{l}
	ctx, interrupt := context.WithTimeout(ctx, time.Minute)
	r, w := io.Pipe()
	go func() {
		defer w.Close()
		assert.NoError(t, serve(ctx, s, w, w))
	}()
	out := bufio.NewScanner(r)
	expect = func(want ...string) {
		var got []string
		for len(got) < len(want) && out.Scan() {
			got = append(got, out.Text())
		}
		assert.ElementsMatch(t, want, got)
	}
	return netip.MustParseAddrPort(l.Addr().String()), expect, func() {
		interrupt()
		_, _ = io.Copy(io.Discard, r)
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
	other, err := nvmeof.Advertise(t.Context(), nvmeof.Controller{Instance: "\u009b2J\u202e", Role: fabrics.CDC, Port: 8009},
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
	stop()

	_, expect, stop = start(t.Context(), t, append(args, "-no-mdns")...)
	expect(advertising, record+"connected=false")
	stop()
}

func TestExitCodes(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	_, taken, _ := net.SplitHostPort(l.Addr().String())
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile("notes.txt", []byte("not a state file\n"), 0o600))
	sim := simnet.New()
	machine := sim.NewHost()
	machine.Attach("eth1", sim.NewLAN(), "192.0.2.1/24")
	for _, tt := range []struct {
		args string
		code int
		text string
	}{
		{"-h", 0, "-state FILE"},
		{"-bogus", 2, "not defined"},
		{"extra", 2, `"extra"`},
		{"-v -port 0", 2, "port 0"},
		{"-retention 0", 2, "-retention"},
		{"-name a\x1b[2J", 2, `"a\x1b[2J"`},
		{"-nqn a\x1b[2J", 2, `"a\x1b[2J"`},
		{"-key file", 2, "-domain"},
		{"-dns 127.0.0.1:53 -domain example.org -key nonesuch", 1, "nonesuch"},
		{"-state notes.txt", 1, `"notes.txt": damaged`},
		{"-state no/such/file", 1, "no/such/file"},
		{"-iface nonesuch", 1, `"nonesuch"`},
		{"-addr 127.0.0.1 -port " + taken, 1, taken},
	} {
		var out strings.Builder
		assert.Equal(t, tt.code, run(machine.Context(t.Context()), strings.Fields(tt.args), &out, &out), tt.args)
		assert.Contains(t, out.String(), tt.text, tt.args)
		assert.NotContains(t, out.String(), "\x1b", tt.args)
		assert.True(t, tt.code != 1 || strings.Count(out.String(), "\n") == 1, tt.args)
	}
}
