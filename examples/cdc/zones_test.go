//go:build unix

package main

import (
	"log"
	"net/netip"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func TestHangupReloadsZones(t *testing.T) {
	var stderr exampletest.Terminal
	defer log.SetOutput(log.Writer())
	log.SetOutput(&stderr)
	t.Chdir(t.TempDir())
	write := func(key, host string) {
		text := "{\"zones\": [\n" + `{"name": "db", "` + key + `": ["` + host + `"], "subsystems": ["nqn.red"]}]}`
		require.NoError(t, os.WriteFile("zones.json", []byte(text), 0o600))
	}
	write("hosts", "nqn.h1")
	addr, expect, stop := start(t.Context(), t, "-no-mdns", "-name", "c", "-nqn", "nqn.2026-01.org.example:cdc", "-start-hold", "0", "-own-entry=false", "-zones", "zones.json")
	defer stop()
	expect(`advertising cdc "c" on port 8009 as nqn.2026-01.org.example:cdc`)
	dial := func(nqn fabrics.NQN) *nvmetcp.Client {
		c, err := nvmetcp.Dial(t.Context(), addr, nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn)})
		require.NoError(t, err)
		t.Cleanup(func() { c.Close() })
		return c
	}
	red := fabrics.Entry{NQN: "nqn.red", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
	require.NoError(t, dial("nqn.ddc").Register(t.Context(), nvmetcp.Registration{Entries: []fabrics.Entry{red}}))
	expect(`record added: "nqn.ddc" subsystems=1 hosts=0 pulled=false connected=true`)
	seen := func() (counts []int) {
		for _, host := range []fabrics.NQN{"nqn.h1", "nqn.h2"} {
			page, err := dial(host).ReadLog(t.Context(), nvmetcp.LogOptions{})
			require.NoError(t, err)
			counts = append(counts, len(page.Entries))
		}
		return counts
	}

	write("host", "nqn.h2")
	require.NoError(t, syscall.Kill(os.Getpid(), syscall.SIGHUP))
	stderr.Await(t, `line 2: invalid key "host"`)
	assert.Equal(t, []int{1, 0}, seen())

	write("hosts", "nqn.h2")
	require.NoError(t, syscall.Kill(os.Getpid(), syscall.SIGHUP))
	expect(`zones reloaded from "zones.json"`)
	assert.Equal(t, []int{0, 1}, seen())

	require.NoError(t, os.Remove("zones.json"))
	require.NoError(t, syscall.Mkfifo("zones.json", 0o600))
	require.NoError(t, syscall.Kill(os.Getpid(), syscall.SIGHUP))
	pipe, err := os.OpenFile("zones.json", os.O_WRONLY, 0)
	require.NoError(t, err)
	assert.NoError(t, dial("nqn.ddc").AddZoneGroup(t.Context(), zoning.Group{ID: zoning.GroupID{Name: "g"}}), "while the file is being read")
	require.NoError(t, pipe.Close())
	stderr.Await(t, "unexpected end")
}
