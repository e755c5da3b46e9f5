package main

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"log"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

const (
	escapes     = "\x1b[2J\r\n\a\u009b\u202e"
	placeholder = "############" // as long as escapes
)

// adverts is a browser that has found these services.
type adverts []dnssd.Service

func (a adverts) Browse(ctx context.Context, _ dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(yield func(dnssd.Event, error) bool) {
		for _, s := range a {
			if !yield(dnssd.Event{Kind: dnssd.Added, Service: s}, nil) {
				return
			}
		}
		<-ctx.Done()
	}
}

// A hostile listener sends the names that our own server would refuse to.
type hostile struct{ net.Listener }

func (l hostile) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return hostileConn{c}, err
}

type hostileConn struct{ net.Conn }

func (c hostileConn) Write(b []byte) (int, error) {
	return c.Conn.Write(bytes.ReplaceAll(b, []byte(placeholder), []byte(escapes)))
}

func TestNamesAreHarmless(t *testing.T) {
	server, err := nvmetcp.NewServer(nvmetcp.ServerConfig{NQN: "nqn.2026-01.org.example:" + placeholder})
	require.NoError(t, err)
	defer server.Close()
	port := netip.MustParseAddrPort("192.0.2.7:4420")
	require.NoError(t, server.SetEntries([]fabrics.Entry{
		{NQN: "nqn.2026-01.org.example:" + placeholder, Transport: fabrics.TCP, Addr: port},
		{NQN: "nqn.2026-01.org.example:vol1", Transport: fabrics.TCP, Addr: port},
	}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(hostile{l}) }()

	var found adverts
	for name, port := range map[string]uint16{"up": l.Addr().(*net.TCPAddr).AddrPort().Port(), "down": 1} {
		s, err := nvmeof.Controller{
			Instance: name, Host: dnssd.MustParseName("array.local"), Addrs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: port,
		}.Service()
		require.NoError(t, err)
		s.Instance += escapes
		found = append(found, s)
	}
	var out exampletest.Terminal
	defer log.SetOutput(log.Writer())
	log.SetOutput(&out)
	log.SetFlags(0)
	s := parseFlags(strings.Fields("-allow * -dry-run -no-mdns"))
	s.view = host.Config{
		Logger:   out.Logger(),
		Browsers: []dnssd.Browser{found},
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			if address != l.Addr().String() {
				return nil, errors.New("it is down")
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- run(ctx, s, &out) }()
	out.Await(t, "path added", "log entries skipped", "\n"+`host: discovery controller "down\x1b[2J\r\n\a\u009b\u202e"`)
	cancel()
	require.NoError(t, <-done)
	for line := range strings.Lines(out.String()) {
		require.Regexp(t, `^(host|path|time=)`, line)
	}
	out.CheckHarmless(t)
}

func TestExitCodes(t *testing.T) {
	dir := t.TempDir()
	psk, err := fabrics.NewTLSKey(fabrics.SHA256).Derive("nqn.me", "nqn.vol", fabrics.Derivation{})
	require.NoError(t, err)
	for name, text := range map[string]string{
		"discovery.conf": "-t tcp -a 127.0.0.1 --tsl",
		"hostnqn":        "nqn.me",
		"tls-keys":       psk.Identity.String() + " " + psk.Key.Reveal(),
		"secret":         fabrics.NewSecret(fabrics.SHA256).Reveal() + "\r\n",
		"corrupt":        "DHHC-1:00:ja6zGodOr4SEG0Zzaw398rpY0wqipUWj4jWjUh4HWUz6aQ2n:",
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	const dry = "-dry-run -allow * -no-mdns "
	exampletest.CheckExits(t, "-iface "+exampletest.Loopback(t), []exampletest.Exit{
		{Args: "-dry-run -allow * -no-mdns", Stop: true, Text: `host "nqn.`},
		{Args: dry + "-config " + dir, Stop: true, Text: `line 1: skipped: invalid option "--tsl"`},
		{Args: dry + "-config " + dir + " -secret " + dir + "/secret -tls-keys " + dir + "/tls-keys", Stop: true, Text: `host "nqn.me"`},
		{Args: dry + "-config " + dir + "/none", Code: 1, Text: "none"},
		{Args: dry + "-secret " + dir + "/corrupt", Code: 2, Text: "checksum"},
		{Args: dry + "-ctrl-secret " + dir + "/secret", Code: 2, Text: "needs -secret"},
		{Args: dry + "-ctrl-loss-tmo 0", Code: 2, Text: "positive"},
		{Args: "-bogus", Code: 2, Text: "not defined"},
		{Args: "-dry-run", Code: 2, Text: "-allow is required"},
		{Args: "-dry-run -allow=", Code: 2, Text: "must not be empty"},
		{Args: "-dry-run -allow * extra", Code: 2, Text: `"extra"`},
		{Args: "-dry-run -allow * -io-queues -1", Code: 2, Text: "-io-queues"},
		{Args: "-dry-run -allow * -static 192.0.2.256", Code: 2, Text: "IP address"},
		{Args: "-dry-run -allow * -v -dns 127.0.0.1:53", Code: 2, Text: "without a domain"},
		{Args: "-dry-run -allow * -hostnqn a\x1b[2J", Code: 2, Text: `"a\x1b[2J"`},
		{Args: "-dry-run -allow * -iface nonesuch", Code: 1, Text: `"nonesuch"`},
	})
}

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-allow PATTERN, -config DIR, -ctrl-loss-tmo SECONDS, -ctrl-secret FILE, -data-digest, -dns HOST:PORT, -domain ZONE, -dry-run, -header-digest, "+
		"-hostnqn NQN, -iface NAME, -io-queues int, -no-mdns, -prune, -secret FILE, -static [TRANSPORT@]HOST[:PORT], -tls-keys FILE, -v")
}
