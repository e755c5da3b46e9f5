package host

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// through returns each kernel controller as "address link-or-local-address".
func (k *quirkyKernel) through() (all []string) {
	for _, c := range k.all() {
		if c.local.IsValid() {
			c.link = c.local.String()
		}
		all = append(all, fmt.Sprint(c.path.addr, " ", c.link))
	}
	return all
}

func TestLinksThatShareASubnet(t *testing.T) {
	for _, oneLink := range []bool{false, true} {
		simulate(t, func(t *testing.T, f *fabric) {
			f.SetAddrs(twoLinks...)
			f.array("203.0.113.7")
			f.kernel.oneLink = oneLink
			roce := volume(vol2, port2)
			roce.Transport = fabrics.RoCE
			f.serve(ddcA, volume(vol1, port1), volume(vol1, "203.0.113.7:4420"), roce)
			f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
			v := f.view(Config{})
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

// gainLink connects e through link a, and then brings up b in the same subnet.
func (f *fabric) gainLink(e fabrics.Entry, cfg ConnectConfig) *Connector {
	server := f.serve(ddcA, e)
	f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
	v := f.view(Config{Links: []string{"a"}})
	c := f.connect(v, cfg)
	pass(time.Minute)
	require.Empty(f.t, v.Paths()[0].Link)

	f.SetAddrs(twoLinks...)
	server.Refresh()
	pass(time.Hour)
	return c
}

// A machine's second link often comes up after the first has been connected.
func TestAPathThatGainsALinkKeepsItsConnection(t *testing.T) {
	for _, transport := range []fabrics.Transport{fabrics.TCP, fabrics.RoCE} {
		for _, noSource := range []bool{false, true} {
			simulate(t, func(t *testing.T, f *fabric) {
				f.kernel.noSource = noSource
				e := volume(vol1, port1)
				e.Transport = transport
				c := f.gainLink(e, ConnectConfig{Prune: true})
				require.Equal(t, ConnectStats{Connects: 1}, c.Stats(), transport)
				require.Len(t, c.Connections(), 1)
				require.Equal(t, "a", c.Connections()[0].Path.Link)
				require.False(t, c.Connections()[0].Adopted)
			})
		}
	}
}

func TestAPathThatGainsALinkIsNotPruned(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		c := f.gainLink(volume(vol1, port1), ConnectConfig{Prune: true, Allow: func(p Path) bool { return p.Link == "" }})
		require.Equal(t, ConnectStats{Connects: 1}, c.Stats(), "a refusal ends no connection")
	})
}

// One that is not bound goes where the routes say each time that it reconnects.
func TestConnectionThatChangesLinksIsReplaced(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.gainLink(volume(vol1, port1), ConnectConfig{})
		f.SetAddrs(twoLinks[1], twoLinks[0])
		f.net.SetBlocked("192.0.2.100", true)
		pass(time.Minute)
		f.net.SetBlocked("192.0.2.100", false)
		pass(time.Minute)
		require.Equal(t, []string{port1 + " ", port1 + " a"}, f.kernel.through())
	})
}

func TestAStaticControllerAddsNoConnection(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.SetAddrs(twoLinks...)
		roce := volume(vol2, port2)
		roce.Transport = fabrics.RoCE
		f.serve(ddcA, volume(vol1, port1), roce)
		f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
		v := f.view(Config{Static: static(ddcA)})
		pass(time.Minute)
		f.connect(v, ConnectConfig{Options: func(p Path) Options { return Options{Link: p.Link} }}) // which RDMA ignores
		pass(time.Minute)
		require.ElementsMatch(t, []string{port1 + " a", port1 + " b", port2 + " 192.0.2.100", port2 + " 192.0.2.101"}, f.kernel.through())
	})
}

func TestAdoptionByLocalAddress(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.SetAddrs(twoLinks...)
		f.serve(ddcA, volume(vol1, port1))
		f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
		f.kernel.add(kernelController{path: place{vol1, endpoint{fabrics.TCP, at(port1)}}, host: me.NQN, local: netip.MustParseAddr("192.0.2.101")})
		f.connect(f.view(Config{}), ConnectConfig{})
		pass(time.Minute)
		require.Equal(t, []string{port1 + " 192.0.2.101", port1 + " a"}, f.kernel.through())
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
