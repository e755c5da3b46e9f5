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
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func loopback(t *testing.T) string {
	ifaces, err := net.Interfaces()
	require.NoError(t, err)
	for _, iface := range ifaces {
		if iface.Flags&net.FlagLoopback != 0 {
			return iface.Name
		}
	}
	require.FailNow(t, "no loopback interface")
	return ""
}

func writeList(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "list.json")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestFailures(t *testing.T) {
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer busy.Close()
	lo := loopback(t)
	for _, c := range []struct {
		args string
		code int
		want string
	}{
		{"", 2, "give -from"},
		{"-serve 127.0.0.1:0", 2, "go together"},
		{"-serve 127.0.0.1 -zone example.org", 2, "give HOST:PORT"},
		{"-serve 127.0.0.1:0 -zone local", 2, "delegated to the proxy"},
		{"-serve 127.0.0.1:0 -zone example.org -ns ns.example.org", 2, "outside the proxy's zones"},
		{"-serve 127.0.0.1:0 -zone example.org -rate 0", 2, "give 1 or more"},
		{"-dns 127.0.0.1:1", 2, "without a domain"},
		{"-from-iface " + lo, 2, "other interfaces"},
		{"-from list -dns 127.0.0.1:1", 2, "run a proxy for each"},
		{"-from list extra", 2, "unexpected argument"},
		{"-from-iface nosuch0", 1, "nosuch0"},
		{"-from nosuch.json", 1, "nosuch.json"},
		{"-from " + writeList(t, "\r\n{\"instance\":\"a\"}\r\n"), 1, "line 2"},
		{"-from " + writeList(t, `{"instance":"a","addrs":["0.0.0.0:1"]}`), 1, "line 1"},
		{"-zone example.org -serve " + busy.Addr().String(), 1, busy.Addr().String()},
	} {
		var stderr strings.Builder
		assert.Equal(t, c.code, exitCode(t.Context(), strings.Fields("-iface "+lo+" "+c.args), io.Discard, &stderr), c.args)
		assert.Regexp(t, "^proxy: .*"+regexp.QuoteMeta(c.want)+".*\n$", stderr.String())
	}
	for args, want := range map[string]int{"-h": 0, "-nosuch": 2, "-zone a..b": 2, "-clients 192.0.2.1": 2} {
		assert.Equal(t, want, exitCode(t.Context(), strings.Fields("-iface "+lo+" "+args), io.Discard, io.Discard), args)
	}
}

// TestListToDNS has one proxy answer for a list on loopback and serve that link.
func TestListToDNS(t *testing.T) {
	name := rand.Text() // others may be on loopback too
	list := writeList(t, `{"instance":"`+name+`","role":"cdc","addrs":["127.0.0.1:1","[fe80::7%eth1]:1"]}`)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	stdout, w := io.Pipe()
	code := make(chan int)
	go func() {
		c := exitCode(ctx, []string{"-iface", loopback(t), "-from", list, "-serve", "127.0.0.1:0", "-zone", "example.org", "-rate", "1000"}, w, io.Discard)
		w.Close()
		code <- c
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
	assert.Equal(t, 0, <-code)
}
