package nvmetcp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func newPSK(t *testing.T, host, subsystem fabrics.NQN) fabrics.PSK {
	psk, err := fabrics.NewTLSKey(fabrics.SHA256).Derive(host, subsystem, fabrics.Derivation{})
	require.NoError(t, err)
	return psk
}

func keys(all ...fabrics.PSK) fabrics.PSKFunc {
	return func(_ context.Context, a fabrics.Association) ([]fabrics.PSK, error) {
		return slices.DeleteFunc(slices.Clone(all), func(p fabrics.PSK) bool {
			return p.Identity.Host != a.Host || p.Identity.Subsystem != a.Subsystem
		}), nil
	}
}

// TestTLS checks what the build has: TLS, or an error that names the tag.
func TestTLS(t *testing.T) {
	if tlspsk.Check() != nil {
		one := keys(newPSK(t, testHost.NQN, fabrics.DiscoveryNQN))
		_, serverErr := NewServer(ServerConfig{TLSKeys: keys(), TLSOptional: true})
		_, clientErr := Dial(t.Context(), serverAddr, ClientConfig{Host: testHost, TLSKeys: one, TLSOptional: true, DialContext: func(context.Context, string, string) (net.Conn, error) {
			return nil, errors.New("it dialed")
		}})
		for _, err := range []error{serverErr, clientErr} {
			assert.ErrorIs(t, err, errors.ErrUnsupported)
			assert.ErrorContains(t, err, "-tags openssl")
		}
		return
	}
	for name, test := range map[string]func(*testing.T, fabrics.PSK){
		"required": testTLSRequired, "optional": testTLSOptional, "binding": testTLSBinding, "kickstart": testTLSKickstart,
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, newPSK(t, testHost.NQN, fabrics.DiscoveryNQN)) })
		})
	}
}

func testTLSRequired(t *testing.T, psk fabrics.PSK) {
	lookUp := secrets(fabrics.Credentials{Host: hostSecret})
	r, j := journaled(t, ServerConfig{TLSKeys: keys(psk), Credentials: lookUp})
	require.NoError(t, r.SetEntries(volumes(300)))
	c := r.dial(ClientConfig{Host: testHost, TLSKeys: keys(psk), Credentials: lookUp, DataDigest: true})
	assert.Equal(t, []string{"ok=true proven", "admit proven"}, j.take())
	assert.Equal(t, fabrics.Proof{Hash: fabrics.SHA512, Group: fabrics.FFDHE2048, TLS: true}, c.Controller().Proof)
	log := entriesOf(t, c, LogOptions{})
	assert.Equal(t, volumes(300), log[1:])
	assert.True(t, log[0].NeedsSecureChannel() && log[0].Security == fabrics.TLS13)

	wrong := fabrics.PSK{Identity: psk.Identity, Key: fabrics.NewTLSKey(fabrics.SHA256)}
	_, err := r.tryDial(ClientConfig{Host: testHost, TLSKeys: keys(wrong), TLSOptional: true, Credentials: lookUp})
	require.ErrorIs(t, err, fabrics.ErrAuthentication)
	_, err = r.tryDial(ClientConfig{Host: testHost, Credentials: lookUp})
	require.Error(t, err)
	_, err = r.tryDial(ClientConfig{Host: testHost, TLSKeys: keys()})
	require.ErrorIs(t, err, fabrics.ErrNoSecret)
	assert.Equal(t, []string{"ok=false", "ok=false"}, j.take())

	r.open().raw([]byte{tlspsk.FirstByte, 3})
	time.Sleep(defaultTimeout)
	assert.Equal(t, []string{"ok=false"}, j.take(), "a handshake has a deadline")
	assert.Equal(t, 1, r.Stats().Conns)
}

func testTLSOptional(t *testing.T, psk fabrics.PSK) {
	r, _ := journaled(t, ServerConfig{NQN: testNQN, TLSKeys: keys(psk), TLSOptional: true})
	c := r.dial(ClientConfig{TLSKeys: keys(psk), TLSOptional: true})
	assert.Zero(t, c.Controller().Proof)
	assert.Equal(t, fabrics.SecureNotRequired, entriesOf(t, c, LogOptions{})[0].SecureChannel)

	// Neither end lets another name of the controller take a host out of TLS.
	_, err := r.tryDial(ClientConfig{Host: testHost, NQN: testNQN})
	require.ErrorIs(t, err, ErrDenied)
	_, err = r.tryDial(ClientConfig{Host: testHost, NQN: testNQN, TLSKeys: keys(psk), TLSOptional: true})
	require.ErrorIs(t, err, fabrics.ErrNoSecret)
}

func testTLSBinding(t *testing.T, psk fabrics.PSK) {
	r, j := journaled(t, ServerConfig{TLSKeys: keys(psk)})
	_, err := Dial(t.Context(), serverAddr, ClientConfig{KeepAlive: -1, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, _ := r.listener.dial(ctx, "", "")
		return tlspsk.Client(ctx, conn, psk)
	}})
	require.ErrorIs(t, err, ErrDenied)
	assert.Equal(t, []string{"ok=false"}, j.take())
}

func testTLSKickstart(t *testing.T, psk fabrics.PSK) {
	peers := make(chan Peer, 2)
	r := newRig(t, ServerConfig{NQN: testNQN, TLSKeys: keys(psk), Kickstart: func(_ context.Context, p Peer, _ KickstartRequest) error {
		peers <- p
		return nil
	}})
	cfg, request := ClientConfig{Host: testHost, DialContext: r.listener.dial}, KickstartRequest{Addrs: []netip.AddrPort{clientAddr}}
	_, err := Kickstart(t.Context(), serverAddr, cfg, request)
	require.Error(t, err)
	cfg.TLSKeys = keys(psk)
	_, err = Kickstart(t.Context(), serverAddr, cfg, request)
	require.NoError(t, err)
	assert.Equal(t, Peer{Remote: clientAddr, Local: serverAddr, Host: fabrics.Host{NQN: testHost.NQN}, Proof: fabrics.Proof{TLS: true}}, <-peers)
}
