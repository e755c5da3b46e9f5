package ddc_test

import (
	"context"
	"net/netip"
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
		cfg.SpeakFor = func(context.Context, nvmetcp.Peer, fabrics.NQN) bool { return true }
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
			Host: fabrics.HostFor(rivalNQN), Credentials: cfg.Credentials, DialContext: f.tcp.Dialer("203.0.113.9"),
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
