//go:build linux

package mdns_test

import (
	"context"
	"crypto/rand"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
)

// Two nodes share the real port on the loopback interface.
func TestLoopback(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var nodes [2]*mdns.Node
	for i := range nodes {
		n, err := mdns.Listen(ctx, mdns.Config{Links: []string{"lo"}})
		require.NoError(t, err)
		defer n.Close()
		nodes[i] = n
	}
	own := dnssd.Type{Name: "t" + rand.Text()[:12]} // other programs may be on the link
	p, err := nodes[0].Publish(ctx, dnssd.Service{Instance: "web", Type: own, Port: 80})
	require.NoError(t, err)

	var kinds []dnssd.EventKind
	for ev, err := range nodes[1].Browse(ctx, dnssd.Query{Types: []dnssd.Type{own}}) {
		require.NoError(t, err)
		assert.Equal(t, "lo", ev.Link)
		assert.Contains(t, ev.Service.Addrs, netip.MustParseAddr("127.0.0.1"))
		require.NoError(t, p.Close())
		if kinds = append(kinds, ev.Kind); ev.Kind == dnssd.Removed {
			break
		}
	}
	assert.Equal(t, []dnssd.EventKind{dnssd.Added, dnssd.Removed}, kinds)
	assert.Zero(t, nodes[0].Stats().SendErrors)
}
