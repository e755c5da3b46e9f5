package combined_test

import (
	"context"
	"fmt"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var server = unicast.Config{Servers: []string{"127.0.0.1:1"}, Domain: dnssd.MustParseName("example.org")}

// machine returns the context of a simulated machine that has the link eth1.
func machine(t *testing.T) context.Context {
	sim := simnet.New()
	h := sim.NewHost()
	h.Attach("eth1", sim.NewLAN(), "192.0.2.1/24")
	return h.Context(t.Context())
}

func TestListenOpensWhatIsAskedFor(t *testing.T) {
	for want, cfg := range map[string]combined.Config{
		"":                            {NoMDNS: true},
		"*mdns.Node ":                 {Links: []string{"nonesuch"}, MDNS: mdns.Config{Links: []string{"eth1"}}},
		"*unicast.Client ":            {NoMDNS: true, DNS: server},
		"*mdns.Node *unicast.Client ": {DNS: server},
	} {
		sd, err := combined.Listen(machine(t), cfg)
		require.NoError(t, err)
		require.NoError(t, sd.Close())
		require.Len(t, sd.Browsers(), len(sd.Publishers()))
		var got string
		for _, p := range sd.Publishers() {
			got += fmt.Sprintf("%T ", p)
			_, err := p.Publish(t.Context(), dnssd.Service{Instance: "a", Type: dnssd.Type{Name: "http", Protocol: dnssd.TCP}, Port: 80})
			assert.ErrorIs(t, err, net.ErrClosed)
		}
		assert.Equal(t, want, got)
		assert.NoError(t, sd.Close())
	}
}

// TestMain finds a node that a failure has left open.
func TestListenFails(t *testing.T) {
	_, err := combined.Listen(machine(t), combined.Config{Links: []string{"nonesuch"}})
	assert.ErrorIs(t, err, mdns.ErrUnknownLink)
	_, err = combined.Listen(machine(t), combined.Config{DNS: unicast.Config{Servers: server.Servers}})
	assert.ErrorIs(t, err, dnssd.ErrInvalid)
}
