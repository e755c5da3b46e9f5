package main

import (
	"bufio"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

func writeList(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "list.json")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestFailures(t *testing.T) {
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer busy.Close()
	lo := exampletest.Loopback(t)
	exampletest.CheckExits(t, "-iface "+lo, []exampletest.Exit{
		{Args: "-serve 127.0.0.1:0 -zone example.org", Stop: true, Text: "serving"},
		{Args: "-from " + writeList(t, `{"instance":"a\u001b[2J","addrs":["127.0.0.1:1"]}`), Code: 1, Text: `"a\x1b[2J"`},
		{Args: "", Code: 2, Text: "give -from"},
		{Args: "-serve 127.0.0.1:0", Code: 2, Text: "go together"},
		{Args: "-serve 127.0.0.1 -zone example.org", Code: 2, Text: "give HOST:PORT"},
		{Args: "-serve 127.0.0.1:0 -zone local", Code: 2, Text: "delegated to the proxy"},
		{Args: "-serve 127.0.0.1:0 -zone example.org -ns ns.example.org", Code: 2, Text: "outside the proxy's zones"},
		{Args: "-serve 127.0.0.1:0 -zone example.org -rate 0", Code: 2, Text: "give 1 or more"},
		{Args: "-dns 127.0.0.1:1", Code: 2, Text: "without a domain"},
		{Args: "-from-iface " + lo, Code: 2, Text: "other interfaces"},
		{Args: "-from list -dns 127.0.0.1:1", Code: 2, Text: "run a proxy for each"},
		{Args: "-from list extra", Code: 2, Text: "unexpected argument"},
		{Args: "-from-iface nosuch0", Code: 1, Text: "nosuch0"},
		{Args: "-from nosuch.json", Code: 1, Text: "nosuch.json"},
		{Args: "-from " + writeList(t, "\r\n{\"instance\":\"a\"}\r\n"), Code: 1, Text: "line 2"},
		{Args: "-from " + writeList(t, `{"instance":"a","addrs":["0.0.0.0:1"]}`), Code: 1, Text: "line 1"},
		{Args: "-zone example.org -serve " + busy.Addr().String(), Code: 1, Text: busy.Addr().String()},
		{Args: "-nosuch", Code: 2, Text: "not defined"},
		{Args: "-zone a..b", Code: 2, Text: "a..b"},
		{Args: "-clients 192.0.2.1", Code: 2, Text: "192.0.2.1"},
	})
}

func TestNamesAreHarmless(t *testing.T) {
	sim := simnet.New()
	lan, machine, stranger := sim.NewLAN(), sim.NewHost(), sim.NewHost()
	machine.Attach("eth1", lan, "192.0.2.1/24")
	machine.Attach("eth2", sim.NewLAN(), "198.51.100.1/24")
	stranger.Attach("eth0", lan, "192.0.2.2/24")
	exampletest.Stranger(stranger.Context(t.Context()), t, mdns.Config{})

	var out exampletest.Terminal
	s := parseFlags(strings.Fields("-from-iface eth1 -iface eth2"))
	s.to.Logger, s.from.Logger = out.Logger(), out.Logger()
	ctx, cancel := context.WithCancel(machine.Context(t.Context()))
	done := make(chan error)
	go func() { done <- run(ctx, s, &out) }()
	out.Await(t, `="`+exampletest.Escaped+`"`, `\x1b[2J`)
	cancel()
	assert.NoError(t, <-done)
	out.CheckHarmless(t)
}

// TestListToDNS has one proxy answer for a list on loopback and serve that link.
func TestListToDNS(t *testing.T) {
	name := rand.Text() // others may be on loopback too
	list := writeList(t, `{"instance":"`+name+`","role":"cdc","addrs":["127.0.0.1:1","[fe80::7%eth1]:1"]}`)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	stdout, w := io.Pipe()
	done := make(chan error)
	go func() {
		err := run(ctx, parseFlags([]string{"-iface", exampletest.Loopback(t), "-from", list, "-serve", "127.0.0.1:0", "-zone", "example.org", "-rate", "1000"}), w)
		w.Close()
		done <- err
	}()
	line, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	client, err := unicast.New(unicast.Config{Servers: strings.Fields(line)[3:], Domain: dnssd.MustParseName("example.org"), MaxPoll: 200 * time.Millisecond})
	require.NoError(t, err)
	defer client.Close()

	var found nvmeof.Controller
	for ev, err := range nvmeof.Discover(ctx, client, nvmeof.Query{Select: nvmeof.CDCs}) {
		if found = ev.Controller; err == nil && found.Instance == name {
			break
		}
	}
	assert.Equal(t, "[127.0.0.1:1]", fmt.Sprint(found.AddrPorts()))
	cancel()
	assert.NoError(t, <-done)
}

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-clients PREFIX, -dns HOST:PORT, -domain ZONE, -from FILE, -from-iface NAME, "+
		"-iface NAME, -ns NAME, -rate queries, -serve HOST:PORT, -v, -zone ZONE")
}
