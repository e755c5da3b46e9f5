package host

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A vault holds the credentials of every association, or else is down.
type vault struct {
	atomic.Pointer[fabrics.Credentials]
}

var errVault = errors.New("the vault is down")

func (v *vault) lookUp(context.Context, fabrics.Association) (fabrics.Credentials, error) {
	if c := v.Load(); c != nil {
		return *c, nil
	}
	return fabrics.Credentials{}, errVault
}

func with(o Options) ConnectConfig { return ConnectConfig{Options: func(Path) Options { return o }} }

func TestSecurityOptions(t *testing.T) {
	secret, tcp := fabrics.NewSecret(fabrics.SHA256).Reveal(), Path{Entry: volume(vol1, port1)}.ID().place
	for want, o := range map[string]Options{
		",tls,tls_key=2147483647,keyring=7": {TLSKeyID: 1<<31 - 1, KeyringID: 7},
		",concat,dhchap_secret=" + secret:   {Concat: true, HostSecret: Secret(secret + "\r\n")},
	} {
		got, err := o.encode(me, tcp)
		require.NoError(t, err)
		require.True(t, strings.HasSuffix(got, "ctrl_loss_tmo=-1"+want), got)
	}
	for _, o := range []Options{{Concat: true}, {Concat: true, TLS: true, HostSecret: Secret(secret)}, {TLSKeyID: -1}, {HostSecret: "\n"}} {
		require.ErrorIs(t, o.Validate(), fabrics.ErrInvalid)
	}
	err := Options{HostSecret: "DHHC-1:00:ja6zGodOr4SEG0Zzaw398rpY0wqipUWj4jWjUh4HWUz6aQ2n:"}.Validate()
	require.ErrorIs(t, err, fabrics.ErrChecksum)
	require.NotContains(t, err.Error(), "6zGod")

	err = Options{HostSecret: Secret(fabrics.NewSecret(fabrics.SHA256).String())}.Validate()
	require.ErrorIs(t, err, fabrics.ErrInvalid)
	require.ErrorContains(t, err, "Reveal")
}

func TestSecretsRotate(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		var v vault
		k, first, second, theirs := f.kernel, fabrics.NewSecret(fabrics.SHA256), fabrics.NewSecret(fabrics.SHA256), fabrics.NewSecret(fabrics.SHA256)
		k.add(existing(me.NQN, volume(vol2, port1))) // It has no secret, and cannot gain one.
		f.serve(ddcA, volume(vol1, port1), volume(vol2, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), with(Options{Credentials: v.lookUp}))
		errs := record(c.Watch(t.Context()))
		pass(time.Minute)
		require.Empty(t, k.writes())
		require.ErrorIs(t, errs()[0], errVault)

		v.Store(&fabrics.Credentials{Host: first, Controller: theirs})
		pass(time.Minute)
		require.Contains(t, k.writes()[0], "dhchap_secret="+first.Reveal()+",dhchap_ctrl_secret="+theirs.Reveal())
		for _, unknown := range []*fabrics.Credentials{nil, {}} {
			v.Store(unknown)
			pass(time.Minute)
			require.Empty(t, k.attributes())
		}

		v.Store(&fabrics.Credentials{Host: second, Controller: theirs})
		pass(time.Minute)
		require.Equal(t, []string{"nvme1 dhchap_secret=" + second.Reveal()}, k.attributes())
		require.Len(t, k.writes(), 1)
		require.Len(t, c.Connections(), 2)
		require.Empty(t, record(c.Watch(t.Context()))())
	})
}

func TestWrongSecretBacksOff(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		var v vault
		k, right := f.kernel, fabrics.NewSecret(fabrics.SHA256)
		k.secret = right.Reveal()
		v.Store(&fabrics.Credentials{Host: fabrics.NewSecret(fabrics.SHA256)})
		f.serve(ddcA, volume(vol1, port1))
		f.connect(f.view(Config{Static: static(ddcA)}), with(Options{Credentials: v.lookUp}))
		pass(time.Hour)
		require.Less(t, len(k.writes()), 24)
		v.Store(&fabrics.Credentials{Host: right})
		pass(time.Minute + 2*maxScan)
		require.Len(t, k.connected(), 1, "a new secret is tried at once")
	})
}

func TestCloseLeavesASlowAttempt(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.kernel.secret = "another"
		f.serve(ddcA, volume(vol1, port1))
		v := f.view(Config{Static: append(static(ddcA), Address{Transport: fabrics.RoCE, Addr: at(port2)})})
		c := f.connect(v, ConnectConfig{})
		pass(time.Second)
		require.Len(t, f.kernel.writes(), 2)
		start := time.Now()
		c.Close()
		v.Close()
		require.Equal(t, 2*closeGrace, time.Since(start))
		pass(time.Minute)
	})
}

func TestAKeyMeansTLS(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		psk, err := fabrics.NewTLSKey(fabrics.SHA256).Derive(me.NQN, vol1, fabrics.Derivation{})
		require.NoError(t, err)
		f.kernel.add(existing(me.NQN, volume(vol1, port2)))
		f.serve(ddcA, volume(vol1, port1), volume(vol1, port2), volume(vol2, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), with(Options{TLSKeys: func(_ context.Context, a fabrics.Association) ([]fabrics.PSK, error) {
			return map[fabrics.NQN][]fabrics.PSK{vol1: {psk}}[a.Subsystem], nil
		}}))
		errs := record(c.Watch(t.Context()))
		pass(time.Minute)
		writes := f.kernel.writes()
		require.Len(t, writes, 2)
		require.Contains(t, writes[0], ",tls,tls_key=1")
		require.NotContains(t, writes[1], "tls")
		require.Len(t, errs(), 1)
		require.ErrorIs(t, errs()[0], ErrInsecure, "the connection in the clear is not adopted")
	})
}
