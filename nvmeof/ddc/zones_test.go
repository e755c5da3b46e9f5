package ddc_test

import (
	"context"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// restricted returns a volume for some hosts.
func restricted(name string, policy ddc.Policy, hosts ...fabrics.NQN) ddc.Export {
	x := volumes(name)[0]
	x.AnyHost, x.Policy = false, policy
	for _, host := range hosts {
		x.Hosts = append(x.Hosts, prefix+host)
	}
	return x
}

func held(c *cdc.CDC) (n int) {
	pass(0)
	return c.Stats().Entries
}

func TestPolicies(t *testing.T) {
	exports := []ddc.Export{
		restricted("default", ddc.DefaultPolicy, "host"), restricted("withheld", ddc.Withheld, "host"),
		restricted("zoned", ddc.Zoned, "host"), restricted("nobody's", ddc.Zoned), restricted("unzoned", ddc.Unzoned, "host"),
	}
	for _, tt := range []struct {
		cfg     ddc.Config
		off, on string // what the host sees, by whether the CDC has zoning
	}{
		{ddc.Config{}, "unzoned", "zoned"},
		{ddc.Config{Policy: ddc.Zoned}, "unzoned", "default zoned"},
		{ddc.Config{Policy: ddc.Unzoned}, "default unzoned", "zoned"},
		{ddc.Config{RegisterRestricted: true}, "default unzoned", "zoned"},
	} {
		bothWays(t, func(f *fabric) {
			f.startCDC(cdc.Config{}, "a="+cdcA)
			f.startCDC(cdc.Config{Zoning: true, Controller: nvmeof.Controller{Instance: "zoning"}}, "b="+cdcB)
			tt.cfg.Exports = exports
			d := f.start(tt.cfg)
			pass(time.Minute)
			assert.Equal(f, tt.off, f.log(cdcA))
			assert.Equal(f, tt.on, f.log(cdcB))
			assert.Empty(f, f.logFor(cdcB, "stranger"))
			assert.Equal(f, "cdc@a pending, zoning@b registered", states(d))
			assert.ErrorIs(f, d.Health(), zoning.ErrDisabled)

			require.NoError(f, d.SetExports(volumes("open")))
			pass(time.Second)
			assert.NoError(f, d.Health())
			assert.Equal(f, "cdc@a registered, zoning@b registered", states(d))
		})
	}
}

func TestBadPolicies(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		for _, cfg := range []ddc.Config{{Policy: ddc.Zoned, RegisterRestricted: true}, {Policy: 9}, {Exports: []ddc.Export{restricted("v", 9)}}} {
			_, err := ddc.Start(f.Context(), f.config(cfg))
			assert.ErrorIs(f, err, fabrics.ErrInvalid)
		}
	})
}

func TestZonesThatAreRefusedOrLost(t *testing.T) {
	bothWays(t, func(f *fabric) {
		var refusal atomic.Pointer[error]
		refusal.Store(new(error))
		file := newStore()
		c := f.startCDC(cdc.Config{Zoning: true, Store: file, AllowZoneGroup: func(context.Context, nvmetcp.Peer, zoning.Group) error {
			return *refusal.Load()
		}}, "a="+cdcA)
		exports := []ddc.Export{restricted("v", 0, "host"), restricted("w", 0, "host")}
		d := f.start(ddc.Config{Policy: ddc.Zoned, Exports: exports[:1]})
		pass(2 * time.Second)
		require.NoError(f, c.ChangeZones(f.Context(), "a slip", func(db *zoning.DB) error { db.Groups = nil; return nil }))
		pass(2 * time.Second)
		assert.Equal(f, "v", f.log(cdcA))

		for _, tt := range []struct {
			refusal error
			log     string
			held    int
		}{{nvmetcp.ErrNoResources, "v", 1}, {nvmetcp.ErrDenied, "", 0}, {nil, "v w", 2}} {
			refusal.Store(&tt.refusal)
			require.NoError(f, d.Close())
			d = f.start(ddc.Config{Policy: ddc.Zoned, Exports: exports})
			pass(time.Minute)
			assert.Equal(f, tt.log, f.log(cdcA))
			assert.Equal(f, tt.held, held(c))
			assert.ErrorIs(f, d.Health(), tt.refusal)
		}

		require.NoError(f, c.Abandon())
		c = f.startCDC(cdc.Config{Store: file, DiscardZones: true}, "a="+cdcA)
		pass(2 * time.Second)
		assert.Zero(f, held(c))
		assert.NoError(f, d.Deregister(f.Context()))
	})
}

func TestRestrictingAVolumeKeepsItRegistered(t *testing.T) {
	bothWays(t, func(f *fabric) {
		c := f.startCDC(cdc.Config{Zoning: true, AllowZoneGroup: func(context.Context, nvmetcp.Peer, zoning.Group) error {
			time.Sleep(time.Second)
			return nil
		}}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v")})
		pass(2 * time.Second)
		require.NoError(f, d.SetExports([]ddc.Export{restricted("v", ddc.Zoned, "host")}))
		assert.Equal(f, 1, held(c))
		assert.Contains(f, states(d), "pending")
		pass(2 * time.Second)
		assert.Equal(f, "v", f.log(cdcA))

		require.NoError(f, d.Deregister(f.Context()))
		db, err := c.Zones()
		require.NoError(f, err)
		assert.Empty(f, db.Groups)
	})
}

func TestZonesFollowWildcards(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{Zoning: true}, "none="+cdcA)
		x := restricted("v", ddc.Zoned, "host")
		x.Entry.Addr = netip.MustParseAddrPort("0.0.0.0:4420")
		d := f.start(ddc.Config{Exports: []ddc.Export{x}, CDCs: []netip.AddrPort{netip.MustParseAddrPort(cdcA + ":8009")}})
		pass(2 * time.Second)
		assert.Equal(f, "v", f.log(cdcA))
		f.setLinks("a "+ddcA+" 192.0.2.8", "b "+ddcB)
		pass(time.Second)
		assert.Equal(f, "v v", f.log(cdcA))
		assert.Empty(f, f.logFor(cdcA, "stranger"))
		assert.NoError(f, d.Health())
	})
}

func TestCDCThatPullsBeforeItIsDiscoveredKeepsZonedVolumes(t *testing.T) {
	simulate(t, nvmeof.Pull, func(f *fabric) {
		central := cdc.Config{Zoning: true, Store: newStore()}
		array := ddc.Config{Exports: []ddc.Export{restricted("v", ddc.Zoned, "host")}}
		c, d := f.startCDC(central, "a="+cdcA), f.start(array)
		pass(2 * time.Second)
		require.NoError(f, c.Close())
		require.NoError(f, d.Close())
		f.start(array)
		pass(time.Minute)

		c = f.startCDC(central, "none="+cdcA)
		pass(time.Second)
		assert.Equal(f, 1, held(c))
		self, err := c.WaitAdvertised(f.Context())
		require.NoError(f, err)
		ad, err := nvmeof.Advertise(f.Context(), self, nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{f.net.At("a=" + cdcA)}})
		require.NoError(f, err)
		defer ad.Close()
		pass(2 * time.Second)
		assert.Equal(f, "v", f.log(cdcA))
	})
}
