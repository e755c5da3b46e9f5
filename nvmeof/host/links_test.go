package host

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/fakesd"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func link(name, prefix string) netmon.Link {
	return netmon.Link{Name: name, Addrs: []netip.Prefix{netip.MustParsePrefix(prefix)}}
}

// through returns each kernel controller as "address link-or-local-address".
func (k *fakeKernel) through() (all []string) {
	k.do(func() {
		for _, c := range k.all {
			if c.local.IsValid() {
				c.link = c.local.String()
			}
			all = append(all, fmt.Sprint(c.path.addr, " ", c.link))
		}
	})
	return all
}

func TestLinksThatShareASubnet(t *testing.T) {
	for _, oneLink := range []bool{false, true} {
		simulate(t, func(t *testing.T, f *fabric) {
			f.Node, f.kernel.oneLink = fakesd.New().Node("a=192.0.2.100", "b=192.0.2.101"), oneLink
			roce := volume(vol2, port2)
			roce.Transport = fabrics.RoCE
			f.serve(ddcA, volume(vol1, port1), volume(vol1, "203.0.113.7:4420"), roce)
			f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
			v := f.view(Config{links: []netmon.Link{link("a", "192.0.2.100/24"), link("b", "192.0.2.101/24")}})
			c := f.connect(v, ConnectConfig{})
			pass(time.Minute)
			require.Equal(t, 2, f.dials()[ddcA], "each link may have a controller of its own there")
			require.Equal(t, `"`+vol1+`" over tcp at `+port1+` on "a"`, v.Paths()[0].String())
			require.ElementsMatch(t, []string{
				port1 + " a", port1 + " b", "203.0.113.7:4420 ", port2 + " 192.0.2.100", port2 + " 192.0.2.101",
			}, f.kernel.through())
			require.Equal(t, ConnectStats{Connects: 5}, c.Stats())
		})
	}
}

// A machine's second link often comes up after the first has been connected.
func TestAPathThatGainsALinkKeepsItsConnection(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.Node = fakesd.New().Node("a=192.0.2.100")
		server := f.serve(ddcA, volume(vol1, port1))
		f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
		links := []netmon.Link{link("a", "192.0.2.100/24"), {Name: "b"}}
		v := f.view(Config{links: links})
		c := f.connect(v, ConnectConfig{Prune: true})
		pass(time.Minute)
		require.Empty(t, v.Paths()[0].Link)

		v.mu.Lock()
		links[1] = link("b", "192.0.2.101/24")
		v.mu.Unlock()
		server.Refresh()
		pass(time.Hour)
		require.Len(t, c.Connections(), 1)
		require.Equal(t, "a", c.Connections()[0].Path.Link)
		require.False(t, c.Connections()[0].Adopted)
		require.Equal(t, ConnectStats{Connects: 1}, c.Stats())
	})
}

func TestAllowDial(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		const far = "198.51.100.1:8009"
		f.serve(ddcA, volume(vol1, port1), referral(far))
		f.serve(far, volume(vol2, port2))
		f.advertise(nvmeof.Controller{Instance: "array"}, far, ddcA)
		v := f.view(Config{AllowDial: func(s Source) bool { return netip.MustParsePrefix("192.0.2.0/24").Contains(s.Addr.Addr()) }})
		pass(time.Minute)
		require.Equal(t, []string{vol1 + "@" + port1}, names(v))
		require.Zero(t, f.dials()[far])

		sources := v.Sources()
		require.Len(t, sources, 2)
		require.NoError(t, sources[0].Err)
		require.Equal(t, "referred controller at "+far, sources[1].String())
		require.ErrorIs(t, sources[1].Err, nvmetcp.ErrDenied)
	})
}

func TestSourceSaysWhyItIsOutOfReach(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		v := f.view(Config{Static: static(ddcA)})
		pass(time.Second)
		require.Error(t, v.Sources()[0].Err)
		require.Equal(t, at(ddcA), v.Sources()[0].Addr)
		f.serve(ddcA)
		pass(time.Minute)
		require.NoError(t, v.Sources()[0].Err)
	})
}
