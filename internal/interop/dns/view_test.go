//go:build interop && linux

package dns_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

func TestBINDViewsByKey(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	srv := startServer(t, lab.Self(t), "bind", serverConfig{viewByKey: true})
	signedSRV := func() string {
		return srv.host.Run("dig", "@"+srv.addr, "-k", srv.keyFile, "+short", "array1._nvme-disc._tcp."+zone, "SRV")
	}
	c := srv.client()
	p := publish(t, c, service("array1", "array1", "192.0.2.7"))
	require.Contains(t, signedSRV(), "8009")
	require.Empty(t, srv.dig("array1._nvme-disc._tcp", "SRV"), "the other view has no such record")

	began := c.Stats()
	lab.Eventually(t, "the records have been checked several times", func() bool { return c.Stats().Queries > began.Queries+24 })
	assert.Equal(t, began.Updates, c.Stats().Updates)

	require.NoError(t, p.Close())
	assert.Empty(t, signedSRV())
}

// Knot takes a key for queries only if an ACL says so, and that of the manual does not.
func TestChecksSendNoUpdates(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		c := start(serverConfig{documented: true}).client()
		publish(t, c, service("array1", "array1", "192.0.2.7"))
		began := c.Stats()
		lab.Eventually(t, "the records have been checked several times", func() bool { return c.Stats().Queries > began.Queries+16 })
		assert.Equal(t, began.Updates, c.Stats().Updates)
	})
}
