package mdns_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// With the default limits a node can browse all that another can publish, even if
// each service has a long name, the longest NQN and a host of its own.
func TestDefaultCacheHoldsAllThatANodePublishes(t *testing.T) {
	simulate(t, func(r *rig) {
		const sample = 64
		a, b := r.node("a"), r.node("b")
		after := r.browse(b, query)
		txt, err := txtrecord.New(txtrecord.Pair("p", "tcp"), txtrecord.Pair("nqn", strings.Repeat("n", 223)))
		require.NoError(r, err)
		for i := range sample {
			s := service(fmt.Sprintf("%040d", i))
			s.Host, s.TXT = dnssd.MustParseName(fmt.Sprintf("host%036d", i)), txt
			s.Addrs = []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}
			r.publish(a, s)
		}
		require.Len(r, after(time.Minute), sample)
		// The last eighth of the cache takes no new services.
		assert.Less(r, b.Stats().CacheBytes/sample*mdns.DefaultMaxServices, mdns.DefaultMaxCacheBytes/8*7)
	})
}
