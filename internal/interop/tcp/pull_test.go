//go:build interop && linux

package tcp

import (
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// pullKernelTarget has a CDC pull the kernel's target, which may not be listening yet. It
// returns a function that waits until the CDC holds just the first n volumes.
func pullKernelTarget(t *testing.T) (await func(n int)) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	c, err := cdc.Start(t.Context(), cdc.Config{Listeners: []net.Listener{l}, Pulls: []netip.AddrPort{targetAddr}})
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return func(n int) {
		lab.Eventually(t, "the CDC to pull the kernel's log", func() bool { return c.Stats().Entries == n })
		for i, e := range c.Records()[0].Entries {
			assert.Equal(t, []any{fabrics.Subsystem, volumes(n)[i].NQN, targetAddr}, []any{e.Kind, e.NQN, e.Addr})
		}
	}
}
