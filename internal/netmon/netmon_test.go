package netmon

import (
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Changes need a network namespace; internal/interop/multicast tests them.
func TestWatchStartsWithTheLoopbackThatPackageNetSees(t *testing.T) {
	states := make(chan []Link, 1)
	stop, err := Watch(func(links []Link) {
		select {
		case states <- links:
		default:
		}
	})
	require.NoError(t, err)
	defer stop()
	require.Len(t, states, 1, "the first call is made before Watch returns")
	links := <-states
	lo := links[slices.IndexFunc(links, func(l Link) bool { return l.Loopback })]
	want, err := net.InterfaceByIndex(lo.Index)
	require.NoError(t, err)
	assert.Equal(t, want.Name, lo.Name)
	assert.Equal(t, want.MTU, lo.MTU)
	assert.True(t, lo.Up)
	assert.Contains(t, lo.Addrs, netip.MustParsePrefix("127.0.0.1/8"))
}
