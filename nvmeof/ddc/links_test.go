package ddc_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func wildcard(addr string, links ...string) []ddc.Export {
	exports := volumes("v")
	exports[0].Entry.Addr, exports[0].Links = netip.MustParseAddrPort(addr), links
	return exports
}

// addrs returns the IP addresses in the log at an address, sorted.
func (f *fabric) addrs(addr string) string {
	f.Helper()
	var all []string
	for _, e := range f.entries(addr, "host") {
		all = append(all, e.Addr.Addr().String())
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

func TestWildcardStandsForAddresses(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		f.pretend()
		f.setLinks("lo 127.0.0.1", "a 192.0.2.8 fe80::7 2001:db8::7 "+ddcA, "b fe80::8 "+ddcB+" down")
		d := f.start(ddc.Config{})
		for want, exports := range map[string][]ddc.Export{
			ddcA + " 192.0.2.8;" + ddcB + ";":           wildcard("0.0.0.0:4420"),
			"2001:db8::7;fe80::8;":                      wildcard("[::]:4420"),
			";" + ddcB + ";":                            wildcard("0.0.0.0:4420", "b"),
			";127.0.0.1 " + ddcB + ";127.0.0.1 " + ddcB: wildcard("0.0.0.0:4420", "b", "lo"),
		} {
			require.NoError(f, d.SetExports(exports))
			assert.Equal(f, want, f.addrs(ddcA)+";"+f.addrs(ddcB)+";"+f.addrs("127.0.0.1"))
		}
	})
}

func TestWildcardFollowsAddresses(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.pretend()
		const v6, other, linkLocal = "2001:db8::7", "2001:db8::8", "fe80::7"
		f.startCDC(cdc.Config{}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: wildcard("[::]:4420")})
		pass(2 * time.Second)
		for _, step := range []struct {
			why, a, b string
			wait      time.Duration
			want      string
		}{
			{"a new address", v6, "", 0, v6},
			{"no carrier", v6 + " down", "", time.Hour, v6},
			{"no carrier and no address", "down", "", 9 * time.Minute, v6},
			{"the link is coming back", linkLocal, "", 30 * time.Second, v6},
			{"it is back", linkLocal + " " + v6, "", time.Hour, v6},
			{"renumbered", other, "", 4 * time.Second, v6 + " " + other},
			{"and not for a moment", other, "", time.Second, other},
			{"removed", "", "", 10*time.Minute - time.Second, other},
			{"for good", "", "", time.Second, ""},
			{"added again", v6, "", 0, v6},
			{"moved to the other fabric", "", v6, 0, ""},
		} {
			f.setLinks(strings.TrimSpace("a "+ddcA+" "+step.a), "b "+ddcB+" "+step.b)
			pass(step.wait)
			assert.Equal(f, step.want, f.addrs(ddcA), step.why)
			assert.Equal(f, step.want, f.addrs(cdcA), step.why)
			assert.Equal(f, "cdc@a registered", states(d), step.why)
		}
	})
}

func TestWildcardHeedsMaxEntries(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		d := f.start(ddc.Config{Exports: wildcard("0.0.0.0:4420", "a"), MaxEntries: 1})
		errs := f.errorsOf(d)
		f.setLinks("a 192.0.2.8 " + ddcA)
		require.Len(f, errs, 1)
		assert.ErrorIs(f, <-errs, nvmetcp.ErrNoResources)
		assert.Equal(f, ddcA, f.addrs(ddcA))
		assert.ErrorIs(f, d.SetExports(wildcard("0.0.0.0:4421")), nvmetcp.ErrNoResources)
	})
}

func TestConnectionEndsWithItsAddress(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.pretend()
		f.startCDC(cdc.Config{}, "a="+cdcA, "b="+cdcB)
		d := f.start(ddc.Config{Exports: volumes("v1")})
		pass(time.Minute)
		f.setLinks("a "+ddcA+" down", "b 198.51.100.8 "+ddcB)
		assert.Equal(f, "cdc@a registered, cdc@b registered", states(d), "no address has gone")

		f.setLinks("a", "b")
		assert.Equal(f, "cdc@a pending, cdc@b pending", states(d))
		if f.registration == nvmeof.Push {
			assert.ErrorContains(f, d.CDCs()[0].Err, "our address "+ddcA+" has gone")
		}
		f.setLinks("a "+ddcA, "b "+ddcB)
		pass(time.Second)
		assert.Equal(f, "cdc@a registered, cdc@b registered", states(d))
	})
}

func TestAddressMovesWithItsEntries(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		var exports []ddc.Export
		for port := range 500 {
			exports = append(exports, wildcard(fmt.Sprint("0.0.0.0:", 4420+port))...)
		}
		f.setLinks("a " + ddcA)
		f.start(ddc.Config{Exports: exports})
		c, err := f.dial(ddcA, "host")
		require.NoError(f, err)
		for _, link := range []string{"b", "a", "b", "a"} {
			f.machine.SetAddrs(link + "=" + ddcA) // and no time to settle
			log, err := c.ReadLog(f.Context(), nvmetcp.LogOptions{})
			require.NoError(f, err)
			assert.Equal(f, len(exports), len(log.Entries))
		}
	})
}

func TestLoopbackSubnetTakesNoAddressFromALink(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		f.setLinks("lo 192.0.2.200", "a "+ddcA)
		f.start(ddc.Config{Exports: volumes("v@a", "v@lo")})
		assert.Equal(f, "v@a", f.log(ddcA))
	})
}
