package cdc_test

import (
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var (
	arrayAddr     = netip.MustParseAddrPort("192.0.2.7:8009")
	ddcWithoutNQN = nvmetcp.ServerConfig{}
)

// A sharedSubnet is a CDC's two links in one subnet, each with an array at 192.0.2.7. Hosts
// connect through a.
type sharedSubnet struct{ a, b *fabric }

func simulateSharedSubnet(t *testing.T, test func(sharedSubnet)) {
	simulate(t, func(a *fabric) {
		b := *a
		a.array, b.array = a.net.AddMachine("a", "a=192.0.2.7"), a.net.AddMachine("b", "b=192.0.2.7")
		test(sharedSubnet{a, &b})
	})
}

// start starts a CDC that is 192.0.2.1 on link a, and addrB, if any, on link b.
func (w sharedSubnet) start(cfg cdc.Config, addrB string) *cdc.CDC {
	w.a.machine.SetAddrs("a=192.0.2.1", strings.TrimSuffix("b="+addrB, "="))
	return w.a.start(cfg)
}

// pulled returns the first entry of each pulled record, by its link.
func pulled(c *cdc.CDC) map[string]string {
	pass(time.Minute)
	got := make(map[string]string)
	for _, r := range c.Records() {
		got[r.Pull.Link] += label(r.Entries[0].NQN, !c.Connected(r.NQN))
	}
	return got
}

func TestOneAddressOnTwoLinksIsTwoDDCs(t *testing.T) {
	for _, ddcs := range [][2]nvmetcp.ServerConfig{{arrayA, {NQN: prefix + "b"}}, {ddcWithoutNQN, ddcWithoutNQN}} {
		simulateSharedSubnet(t, func(w sharedSubnet) {
			cfg := cdc.Config{Store: newStore()}
			c := w.start(cfg, "192.0.2.2")
			ads := []io.Closer{w.a.askForPull("a=192.0.2.7"), w.b.askForPull("b=192.0.2.7")}
			pass(time.Minute) // both are being tried
			w.a.serve(ddcs[0], volumes("a1"), arrayAddr.String())
			w.b.serve(ddcs[1], volumes("b1"), arrayAddr.String())
			assert.Equal(t, map[string]string{"a": "a1", "b": "b1"}, pulled(c))

			for _, x := range append(ads, c) {
				require.NoError(t, x.Close())
			}
			c = w.start(cfg, "192.0.2.2")
			assert.Equal(t, map[string]string{"a": "a1", "b": "b1"}, pulled(c), "after a restart")
		})
	}
}

func TestOneDDCOnTwoLinksIsReachedThroughEither(t *testing.T) {
	simulateSharedSubnet(t, func(w sharedSubnet) {
		c := w.start(cdc.Config{}, "192.0.2.2")
		for link, f := range map[string]*fabric{"a": w.a, "b": w.b} {
			f.serve(arrayA, volumes("a1"), arrayAddr.String())
			f.askForPull(link + "=192.0.2.7")
		}
		assert.Len(t, pulled(c), 1)
		assert.Equal(t, 1, c.Stats().Pulls)
		w.a.array.SetCarrier("a", false)
		assert.Equal(t, map[string]string{"b": "a1"}, pulled(c))
		w.a.array.SetCarrier("a", true)
		w.b.array.SetCarrier("b", false)
		assert.Equal(t, map[string]string{"a": "a1"}, pulled(c))
	})
}

// State files have these names.
func TestDerivedNamesOnTwoLinksAreFixed(t *testing.T) {
	simulateSharedSubnet(t, func(w sharedSubnet) {
		c := w.start(cdc.Config{}, "192.0.2.2")
		w.a.serve(ddcWithoutNQN, volumes("a1"), arrayAddr.String())
		w.a.askForPull("a=192.0.2.7")
		require.Len(t, pulled(c), 1)
		assert.EqualValues(t, "nqn.2014-08.org.nvmexpress:uuid:43a9d6fd-6ac3-8ed0-a9f3-fd41da857b25", c.Records()[0].NQN)
	})
}

func TestDerivedNameOutlastsAChangeOfLinks(t *testing.T) {
	for _, addrsB := range [][]string{{"", "192.0.2.2"}, {"192.0.2.2", ""}} {
		simulateSharedSubnet(t, func(w sharedSubnet) {
			cfg := cdc.Config{Store: newStore()}
			w.a.serve(ddcWithoutNQN, volumes("a1"), arrayAddr.String())
			for _, addrB := range addrsB {
				c := w.start(cfg, addrB)
				require.NoError(t, w.a.kickstart("192.0.2.7", arrayAddr.String(), 1))
				assert.Equal(t, map[string]string{"a": "a1"}, pulled(c))
				require.NoError(t, c.Close())
			}
		})
	}
}

func TestKickstartAtAnAddressOfTwoLinks(t *testing.T) {
	simulateSharedSubnet(t, func(w sharedSubnet) {
		var cfg cdc.Config
		cfg.Advertise.Links = []string{"b"}
		c := w.start(cfg, "192.0.2.1")
		w.a.serve(arrayA, volumes("a1"), arrayAddr.String())
		w.b.serve(arrayA, volumes("b1"), arrayAddr.String())
		require.NoError(t, w.b.kickstart("192.0.2.7", arrayAddr.String(), 1))
		assert.Equal(t, map[string]string{"b": "b1"}, pulled(c))
	})
}

func TestDDCWithoutNQNKeepsItsRecordAtAnotherAddress(t *testing.T) {
	simulate(t, func(f *fabric) {
		cfg := cdc.Config{Store: newStore()}
		c := f.start(cfg)
		a := f.serve(ddcWithoutNQN, volumes("a1", "a2"), "192.0.2.7:8009", "192.0.2.8:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009 192.0.2.8:8009", 2))
		assert.Equal(f, "a1 a2", f.log("host"))

		f.net.SetBlocked("192.0.2.7", true)
		pass(time.Minute)
		require.NoError(f, a.SetEntries(volumes("a1")))
		assert.Equal(f, "a1", f.log("host"))

		require.NoError(f, c.Close())
		require.NoError(f, a.SetEntries(volumes("a3")))
		f.start(cfg)
		assert.Equal(f, "a3", f.log("host"), "after a restart")
	})
}

func TestDDCsWithoutNQNsStayApart(t *testing.T) {
	const a, b = "192.0.2.7:8009", "192.0.2.8:8009"
	type kickstart struct{ from, addrs string }
	for name, kickstarts := range map[string][]kickstart{
		"b lists a":          {{"192.0.2.7", a}, {"192.0.2.8", a + " " + b}},
		"a lists b":          {{"192.0.2.8", b}, {"192.0.2.7", a + " " + b}},
		"a asks for each":    {{"192.0.2.7", a}, {"192.0.2.7", b}},
		"a third lists both": {{"192.0.2.7", a}, {"192.0.2.9", a + " " + b}},
	} {
		simulate(t, func(f *fabric) {
			f.start(cdc.Config{})
			f.serve(ddcWithoutNQN, volumes("a1"), a)
			f.serve(ddcWithoutNQN, volumes("b1"), b)
			for _, k := range kickstarts {
				require.NoError(f, f.kickstart(k.from, k.addrs, 1))
				pass(time.Second)
			}
			f.net.SetBlocked("192.0.2.7", true)
			pass(time.Minute)
			assert.ElementsMatch(f, []string{"a1(NCC)", "b1"}, strings.Fields(f.log("host")), name)
		})
	}
}
