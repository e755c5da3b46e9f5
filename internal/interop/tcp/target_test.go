//go:build interop && linux

package tcp

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var targetAddr = netip.AddrPortFrom(localhost, fabrics.IOPort)

// kernelTarget returns a function that adds subsystems to one port.
func kernelTarget(t testing.TB) (add func(...fabrics.Entry)) {
	const root, port = "/sys/kernel/config/nvmet/", "/sys/kernel/config/nvmet/ports/7/"
	set := func(file, value string) { require.NoError(t, os.WriteFile(file, []byte(value), 0)) }
	require.NoError(t, os.Mkdir(port, 0o755))
	set(port+"addr_trtype", "tcp")
	set(port+"addr_adrfam", "ipv4")
	set(port+"addr_traddr", targetAddr.Addr().String())
	set(port+"addr_trsvcid", fmt.Sprint(targetAddr.Port()))
	return func(entries ...fabrics.Entry) {
		for _, e := range entries {
			subsystem := "subsystems/" + string(e.NQN)
			require.NoError(t, os.Mkdir(root+subsystem, 0o755))
			set(root+subsystem+"/attr_allow_any_host", "1")
			require.NoError(t, os.Symlink(root+subsystem, port+subsystem))
		}
	}
}

func testKernelTarget(t *testing.T) {
	add, all := kernelTarget(t), volumes(10)
	awaitPull := pullKernelTarget(t)
	add(all[:8]...)
	awaitPull(8)
	check := func(c *nvmetcp.Client, n int) {
		log, err := c.ReadLog(t.Context(), nvmetcp.LogOptions{All: true})
		require.NoError(t, err)
		require.Empty(t, log.Skipped)
		require.Len(t, log.Entries, 1+n)
		assert.Equal(t, fabrics.CurrentDiscovery, log.Entries[0].Kind)
		for i, e := range log.Entries[1:] {
			assert.Equal(t, fabrics.Entry{
				NQN: all[i].NQN, Transport: fabrics.TCP, Addr: targetAddr,
				PortID: 7, AdminQueueSize: 32, FlowControlOptional: true,
			}, e)
		}
	}
	for i := range 4 {
		c := dial(t, targetAddr, nvmetcp.ClientConfig{HeaderDigest: i&1 != 0, DataDigest: i&2 != 0, KeepAlive: -1})
		check(c, 8)
		c.Close()
	}

	const keepAlive = 6 * time.Second
	c := dial(t, targetAddr, nvmetcp.ClientConfig{KeepAlive: keepAlive})
	assert.Equal(t, "Linux", c.Controller().Model)
	require.True(t, c.Controller().Persistent)
	time.Sleep(keepAlive + time.Second) // the target would drop a silent host
	for n := 8; n < 10; n++ {
		check(c, n)
		add(all[n])
		awaitChange(t, c)
	}
	assert.ErrorIs(t, c.Register(t.Context(), nvmetcp.Registration{Entries: all[:1]}), errors.ErrUnsupported)
	check(c, 10)
	awaitPull(10)

	_, err := nvmetcp.Dial(t.Context(), targetAddr, nvmetcp.ClientConfig{NQN: all[0].NQN})
	assert.ErrorContains(t, err, "not a discovery subsystem")
}
