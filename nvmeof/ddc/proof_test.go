package ddc_test

import (
	"context"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

const arrayNQN, centralNQN, rivalNQN = prefix + "array", prefix + "central", prefix + "rival"

var arraySecret, centralSecret, rivalSecret = fabrics.NewSecret(fabrics.SHA256), fabrics.NewSecret(fabrics.SHA256), fabrics.NewSecret(fabrics.SHA256)

// lines are those of a secrets file. Hosts that they do not list may read.
type lines map[fabrics.NQN]fabrics.Credentials

func (l lines) hook() fabrics.CredentialsFunc {
	return fabrics.CredentialsFunc(func(_ context.Context, a fabrics.Association) (fabrics.Credentials, error) {
		c := l[a.Host]
		c.Groups = []fabrics.DHGroup{fabrics.NullGroup}
		return c, nil
	}).AdmitUnknown()
}

// keyedDDC returns a DDC with the array's NQN, and some secret for it.
func keyedDDC(secret fabrics.Secret, exports ...string) ddc.Config {
	return ddc.Config{
		Controller: nvmeof.Controller{NQN: arrayNQN}, Exports: volumes(exports...),
		Credentials: lines{arrayNQN: {Host: secret, Controller: centralSecret}, centralNQN: {Host: centralSecret, Controller: secret}}.hook(),
	}
}

// keyedCDC returns a CDC that knows the array and a rival.
func keyedCDC(optional bool) cdc.Config {
	return cdc.Config{Controller: nvmeof.Controller{NQN: centralNQN}, Credentials: lines{
		arrayNQN:   {Host: arraySecret, Controller: centralSecret, Optional: optional},
		rivalNQN:   {Host: rivalSecret, Controller: centralSecret},
		centralNQN: {Host: centralSecret, Controller: rivalSecret},
	}.hook()}
}

// outlast checks that the record of the genuine DDC stays as it is while each impostor runs.
func (f *fabric) outlast(c *cdc.CDC, genuine ddc.Config, impostors ...ddc.Config) {
	d := f.start(genuine)
	pass(5 * time.Second)
	require.Equal(f, "cdc@a registered", states(d))
	require.Equal(f, "real", f.log(cdcA))
	require.NotZero(f, c.Stats().Audit.Authentications)
	require.NoError(f, d.Close())
	for i, cfg := range impostors {
		before := c.Stats().Audit
		d := f.start(cfg)
		pass(time.Minute)
		assert.Equal(f, "real(NCC)", f.log(cdcA), "impostor %d", i)
		assert.False(f, c.Connected(arrayNQN))
		after := c.Stats().Audit
		assert.Equal(f, before.Authentications, after.Authentications)
		assert.Less(f, after.Refusals-before.Refusals, uint64(50), "it is not tried at full speed")
		require.NoError(f, d.Close())
	}
	f.start(genuine)
	pass(time.Minute)
	assert.Equal(f, "real", f.log(cdcA))
}

func TestRecordNeedsItsSecret(t *testing.T) {
	for _, optional := range []bool{false, true} {
		bothWays(t, func(f *fabric) {
			bare := ddc.Config{Controller: nvmeof.Controller{NQN: arrayNQN}, Exports: volumes("false")}
			f.outlast(f.startCDC(keyedCDC(optional), "a="+cdcA), keyedDDC(arraySecret, "real"), bare, keyedDDC(rivalSecret, "false"))
		})
	}
}

func TestRecordNeedsItsTLSKey(t *testing.T) {
	if tlspsk.Check() != nil {
		t.Skip("needs the build tag openssl")
	}
	// Every DDC has the key with which the CDC asks who it is.
	shared := fabrics.NewTLSKey(fabrics.SHA256)
	keys := func(own fabrics.TLSKey) fabrics.PSKFunc {
		return func(_ context.Context, a fabrics.Association) ([]fabrics.PSK, error) {
			key := own
			if a.Host != arrayNQN && a.Host != centralNQN {
				return nil, nil
			} else if a.Host == centralNQN && a.Subsystem == fabrics.DiscoveryNQN {
				key = shared
			}
			psk, err := key.Derive(a.Host, a.Subsystem, fabrics.Derivation{})
			return []fabrics.PSK{psk}, err
		}
	}
	bothWays(t, func(f *fabric) {
		key, named := fabrics.NewTLSKey(fabrics.SHA256), nvmeof.Controller{NQN: arrayNQN}
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{NQN: centralNQN}, TLSKeys: keys(key), TLSOptional: true}, "a="+cdcA)
		d := f.start(ddc.Config{Controller: named, Exports: volumes("real"), TLSKeys: keys(key)})
		pass(5 * time.Second)
		require.Equal(f, "cdc@a registered", states(d))
		require.NoError(f, d.Close())
		for _, theirs := range []fabrics.PSKFunc{nil, keys(fabrics.NewTLSKey(fabrics.SHA256))} {
			d := f.start(ddc.Config{Controller: named, Exports: volumes("false"), TLSKeys: theirs})
			pass(time.Minute)
			assert.Equal(f, "real(NCC)", f.log(cdcA))
			require.NoError(f, d.Close())
		}
	})
}

func TestAliasNeedsItsSecret(t *testing.T) {
	simulate(t, nvmeof.Pull, func(f *fabric) {
		c := f.startCDC(keyedCDC(false), "a="+cdcA)
		d := f.start(keyedDDC(arraySecret, "real"))
		pass(5 * time.Second)
		require.NoError(f, d.Close())
		rival := keyedDDC(rivalSecret, "false")
		rival.Controller.NQN, rival.Aliases = rivalNQN, []fabrics.NQN{arrayNQN}
		f.start(rival)
		pass(time.Minute)
		assert.Equal(f, "false real(NCC)", f.log(cdcA))
		assert.False(f, c.Connected(arrayNQN))
	})
}

func TestSpeakingForARecordNeedsProof(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		cfg := keyedCDC(true)
		cfg.AllowSpeakFor = func(context.Context, nvmetcp.Peer, fabrics.NQN) bool { return true }
		c := f.startCDC(cfg, "a="+cdcA)
		r := nvmetcp.Registration{Entity: arrayNQN, Entries: []fabrics.Entry{volumes("v")[0].Entry}}
		for _, name := range []fabrics.NQN{"stranger", "array"} {
			client, err := f.dial(cdcA, name)
			require.NoError(f, err)
			assert.ErrorIs(f, client.Register(f.Context(), r), nvmetcp.ErrDenied)
		}
		assert.Empty(f, c.Records())
		assert.False(f, c.Connected(arrayNQN))

		partner, err := nvmetcp.Dial(f.Context(), netip.MustParseAddrPort(cdcA+":8009"), nvmetcp.ClientConfig{
			Host: fabrics.HostFor(rivalNQN), Credentials: cfg.Credentials, DialContext: f.net.Dialer("203.0.113.9"),
		})
		require.NoError(f, err)
		defer partner.Close()
		assert.NoError(f, partner.Register(f.Context(), r))
	})
}

func TestUnprovenPeerIsNoCDC(t *testing.T) {
	simulate(t, nvmeof.Pull, func(f *fabric) {
		f.startCDC(keyedCDC(false), "a="+cdcA)
		cfg := keyedDDC(arraySecret, "restricted")
		cfg.Exports[0].AnyHost, cfg.RegisterRestricted = false, true
		cfg.Credentials = lines{centralNQN: {Host: centralSecret, Controller: arraySecret, Optional: true}}.hook()
		f.start(cfg)
		pass(5 * time.Second)
		assert.Equal(f, "restricted", f.log(cdcA))
		assert.Empty(f, f.logFor(ddcA, "central"))
	})
}

// arrayKeys returns the TLS keys with which the CDC pulls the array, and no others.
func arrayKeys() fabrics.PSKFunc {
	key := fabrics.NewTLSKey(fabrics.SHA256)
	return func(_ context.Context, a fabrics.Association) ([]fabrics.PSK, error) {
		if a.Host != centralNQN || a.Subsystem != arrayNQN && a.Subsystem != fabrics.DiscoveryNQN {
			return nil, nil
		}
		psk, err := key.Derive(a.Host, a.Subsystem, fabrics.Derivation{})
		return []fabrics.PSK{psk}, err
	}
}

// resist checks that a peer with only the array's NQN changes nothing that the CDC has of it.
func (f *fabric) resist(central cdc.Config, array ddc.Config) {
	central.Zoning, central.Retention = true, time.Hour
	c := f.startCDC(central, "a="+cdcA)
	array.Exports = []ddc.Export{restricted("real", ddc.Zoned, "host")}
	d := f.start(array)
	pass(time.Minute)
	require.NoError(f, d.Close())
	require.Equal(f, "real(NCC)", f.log(cdcA))
	zones, err := c.Zones()
	require.NoError(f, err)
	require.Len(f, zones.Groups, 1)
	inventory, group := c.Inventory(), zones.Groups[0]
	require.EqualValues(f, arrayNQN, inventory[0].NQN)

	impostor, err := f.dial(cdcA, "array")
	require.NoError(f, err)
	assert.Error(f, impostor.RemoveZoneGroup(f.Context(), group.ID))
	assert.Error(f, impostor.AddZoneGroup(f.Context(), zoning.Group{ID: zoning.GroupID{Originator: arrayNQN, Name: "more"}, Zones: group.Zones}))
	_, err = impostor.ZoneGroup(f.Context(), group.ID)
	assert.Error(f, err)
	pass(time.Minute)
	after, _ := c.Zones()
	assert.Equal(f, zones, after)
	assert.Equal(f, inventory[0], c.Inventory()[0])
	assert.Equal(f, "real(NCC)", f.log(cdcA))

	pass(time.Hour)
	require.NoError(f, impostor.Err())
	assert.Empty(f, c.Records())
	after, _ = c.Zones()
	assert.Empty(f, after.Groups)
}

func TestNameAloneChangesNothing(t *testing.T) {
	bothWays(t, func(f *fabric) { f.resist(keyedCDC(true), keyedDDC(arraySecret)) })

	// The array has a secret for the CDC's own name, and connects to the well-known one.
	simulate(t, nvmeof.Push, func(f *fabric) {
		cfg := keyedCDC(false)
		all := cfg.Credentials
		cfg.Credentials = func(ctx context.Context, a fabrics.Association) (fabrics.Credentials, error) {
			if a.Remote.Addr() != netip.MustParseAddr(ddcA) && a.Subsystem == fabrics.DiscoveryNQN {
				return fabrics.Credentials{Optional: true}, nil
			}
			return all(ctx, a)
		}
		f.resist(cfg, keyedDDC(arraySecret))
	})
}

// A DDC that is only pulled has no TLS key as a host, so its name gets in without one.
func TestNameAloneIsNotAPulledDDCWithTLS(t *testing.T) {
	if tlspsk.Check() != nil {
		t.Skip("needs the build tag openssl")
	}
	simulate(t, nvmeof.Pull, func(f *fabric) {
		keys := arrayKeys()
		c := f.startCDC(cdc.Config{Controller: nvmeof.Controller{NQN: centralNQN}, TLSKeys: keys, TLSOptional: true, Retention: time.Hour}, "a="+cdcA)
		d := f.start(ddc.Config{Controller: nvmeof.Controller{NQN: arrayNQN}, Exports: volumes("real"), TLSKeys: keys, TLSOptional: true})
		pass(time.Minute)
		require.NoError(f, d.Close())
		_, err := f.dial(cdcA, "array")
		require.NoError(f, err)
		assert.Equal(f, "real(NCC)", f.log(cdcA))
		assert.False(f, c.Connected(arrayNQN))
		pass(2 * time.Hour)
		assert.Empty(f, c.Records())
	})
}

// nvme-cli 2.x cannot prove its name in discovery, and must still find its disks.
func TestOptionalProofOpensTheView(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		secrets := lines{prefix + "lax": {Host: rivalSecret, Optional: true}, prefix + "strict": {Host: rivalSecret}}.hook()
		f.startCDC(cdc.Config{Zoning: true, Credentials: secrets}, "a="+cdcA)
		f.start(ddc.Config{Credentials: secrets, Exports: []ddc.Export{restricted("v", ddc.Zoned, "lax", "strict")}})
		pass(time.Minute)
		for _, addr := range []string{cdcA, ddcA} {
			assert.Equal(f, "v", f.logFor(addr, "lax"))
			assert.Empty(f, f.logFor(addr, "stranger"))
			_, err := f.dial(addr, "strict")
			assert.ErrorIs(f, err, fabrics.ErrNoSecret)
		}
	})
}

func TestFormerSecretStillProvesADDC(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{NQN: centralNQN}, Credentials: lines{
			arrayNQN:   {Host: fabrics.NewSecret(fabrics.SHA256), FormerHost: arraySecret, Controller: centralSecret},
			centralNQN: {Host: centralSecret},
		}.hook()}, "a="+cdcA)
		f.start(keyedDDC(arraySecret, "real"))
		pass(5 * time.Second)
		assert.Equal(f, "real", f.log(cdcA))
	})
}

func TestDDCAdvertisesDespiteACDCThatFailsToAuthenticate(t *testing.T) {
	wrong := lines{arrayNQN: {Host: arraySecret, Controller: rivalSecret}, centralNQN: {Host: rivalSecret}}.hook()
	for _, secrets := range []fabrics.CredentialsFunc{nil, wrong} {
		bothWays(t, func(f *fabric) {
			var mended atomic.Bool
			cfg := keyedCDC(false)
			right := cfg.Credentials
			cfg.Credentials = func(ctx context.Context, a fabrics.Association) (fabrics.Credentials, error) {
				if mended.Load() {
					return right(ctx, a)
				} else if secrets == nil {
					return fabrics.Credentials{Optional: true}, nil
				}
				return secrets(ctx, a)
			}
			c := f.startCDC(cfg, "a="+cdcA)
			d := f.start(keyedDDC(arraySecret, "real"))
			pass(time.Minute)
			for range 100 {
				pass(time.Second)
				require.Equal(f, []string{"cdc", "ddc"}, f.net.Listed("a"))
			}
			assert.Empty(f, d.Stats().Yielded)

			mended.Store(true)
			pass(2 * time.Minute)
			assert.Equal(f, []string{"cdc"}, f.net.Listed("a"))
			assert.Equal(f, []string{"a"}, d.Stats().Yielded)

			// Losing a CDC that has proved itself is no reason to show what its zones hide.
			for _, p := range c.Peers() {
				c.Disconnect(p)
			}
			pass(0)
			assert.Equal(f, []string{"cdc"}, f.net.Listed("a"))
		})
	}
}

func TestFalseCDCCostsOneHoldDown(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		cfg := keyedDDC(arraySecret, "real")
		cfg.Advertise.HoldDown = time.Minute
		f.start(cfg)
		pass(2 * time.Minute)
		c := f.startCDC(cdc.Config{}, "a="+cdcA)
		pass(50 * time.Second)
		assert.Equal(f, []string{"cdc"}, f.net.Listed("a"))
		pass(20 * time.Second)
		assert.Equal(f, []string{"cdc", "ddc"}, f.net.Listed("a"))
		require.NoError(f, c.Close())
		pass(10 * time.Second)
		assert.Equal(f, []string{"ddc"}, f.net.Listed("a"))
	})
}

func TestStatusSaysWhyAPullWasRefused(t *testing.T) {
	for want, line := range map[string]fabrics.Credentials{
		"no secret for host":           {},
		"a secret is wrong or missing": {Host: centralSecret, Controller: rivalSecret},
	} {
		simulate(t, nvmeof.Pull, func(f *fabric) {
			f.startCDC(keyedCDC(false), "a="+cdcA)
			cfg := keyedDDC(arraySecret, "real")
			var mended atomic.Bool
			good := cfg.Credentials
			cfg.Credentials = func(ctx context.Context, a fabrics.Association) (fabrics.Credentials, error) {
				if a.Host == centralNQN && !mended.Load() {
					return line, nil
				}
				return good(ctx, a)
			}
			d := f.start(cfg)
			pass(2 * time.Minute)
			assert.ErrorContains(f, d.Health(), want)
			assert.NotContains(f, d.Health().Error(), "what it pulled")
			mended.Store(true)
			pass(time.Minute)
			assert.NoError(f, d.Health())
		})
	}
}
