//go:build interop && linux

package host_test

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// testStasWithZones checks that a zone change reaches nvme-stas and wakes no other host,
// and that a broken zones file changes nothing.
func testStasWithZones(t *testing.T, r *rig) {
	const other = prefix + "other-host"
	first, second, foreign := r.volume("zoned-first", tcpPort), r.volume("zoned-second", tcpPort), r.volume("zoned-foreign", tcpPort)
	file := filepath.Join(t.TempDir(), "zones.json")
	zone := func(ours, theirs fabrics.NQN) {
		require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, `{"zones": [{"name": "ours", "hosts": [%q], "subsystems": [%q, %q]},
			{"name": "theirs", "hosts": [%q], "subsystems": [%q]}]}`, me.NQN, first.nqn, ours, other, theirs), 0o600))
	}
	zone(first.nqn, foreign.nqn)
	cdc := r.startCDC("-zones", file, "-start-hold", "0")
	cdc.Expect("^advertising")
	dial := func(nqn fabrics.NQN, role fabrics.Role) *nvmetcp.Client {
		c, err := nvmetcp.Dial(t.Context(), cdcAddr, nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn), Role: role, Timeout: lab.Patience, KeepAlive: lab.Patience})
		require.NoError(t, err)
		t.Cleanup(func() { c.Close() })
		return c
	}
	var reg nvmetcp.Registration
	for _, v := range []volume{first, second, foreign} {
		reg.Entries = append(reg.Entries, fabrics.Entry{NQN: v.nqn, Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.1:4420")})
	}
	require.NoError(t, dial(prefix+"array", fabrics.DDC).Register(t.Context(), reg))
	bystander := dial(other, fabrics.NoRole)
	_, err := bystander.ReadLog(t.Context(), nvmetcp.LogOptions{})
	require.NoError(t, err)
	woken := func(within time.Duration) bool {
		ctx, cancel := context.WithTimeout(t.Context(), within)
		defer cancel()
		for ev, err := range bystander.Watch(ctx) {
			if require.NoError(t, err); ev.Kind == nvmetcp.LogChanged {
				return true
			}
		}
		return false
	}
	first.await("tcp")
	before := first.connections()
	require.Empty(t, second.connections())

	require.NoError(t, os.WriteFile(file, []byte("{\n\"zone\": []}"), 0o600))
	cdc.Signal(syscall.SIGHUP)
	printed(t, cdc, `line 2: invalid key "zone".*the zones in force stay`)

	zone(second.nqn, foreign.nqn)
	cdc.Signal(syscall.SIGHUP)
	second.await("tcp")
	require.False(t, woken(200*time.Millisecond))

	zone(second.nqn, second.nqn)
	cdc.Signal(syscall.SIGHUP)
	require.True(t, woken(lab.Patience), "the other host does hear of its own zone")
	require.Equal(t, before, first.connections())
	require.Empty(t, foreign.connections())
}
