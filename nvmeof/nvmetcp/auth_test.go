package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

var hostSecret, controllerSecret, wrongSecret = fabrics.NewSecret(fabrics.SHA256), fabrics.NewSecret(fabrics.SHA512), fabrics.NewSecret(fabrics.NoHash)

// secrets returns a hook that knows testHost alone.
func secrets(c fabrics.Credentials) fabrics.CredentialsFunc {
	c.Groups = []fabrics.DHGroup{fabrics.FFDHE2048}
	return func(_ context.Context, a fabrics.Association) (fabrics.Credentials, error) {
		if a.Host != testHost.NQN {
			return fabrics.Credentials{}, nil
		}
		return c, nil
	}
}

// A journal records what a server's hooks are told.
type journal struct {
	mu    sync.Mutex
	lines []string
}

func (j *journal) note(what string, p Peer) {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case p.Proof.Authenticated():
		what += " proven"
	case p.Unproven:
		what += " unproven"
	}
	j.lines = append(j.lines, what)
}

func (j *journal) take() (lines []string) {
	synctest.Wait()
	j.mu.Lock()
	defer j.mu.Unlock()
	lines, j.lines = j.lines, nil
	return lines
}

func journaled(t *testing.T, cfg ServerConfig) (*rig, *journal) {
	j := new(journal)
	cfg.OwnEntry = true
	cfg.Admit = func(_ context.Context, p Peer) error { j.note("admit", p); return nil }
	cfg.Disconnected = func(p Peer) { j.note("leave", p) }
	cfg.Authenticated = func(p Peer, err error) { j.note(fmt.Sprint("ok=", err == nil), p) }
	return newRig(t, cfg), j
}

func TestAuthentication(t *testing.T) {
	type c = fabrics.Credentials
	both := c{Host: hostSecret, Controller: controllerSecret}
	optional := c{Host: hostSecret, Controller: controllerSecret, Optional: true}
	proven, failed := []string{"ok=true proven", "admit proven"}, []string{"ok=false"}
	for name, test := range map[string]struct {
		server, client c
		err            error
		hooks          []string
	}{
		"one way":           {both, c{Host: hostSecret}, nil, proven},
		"both ways":         {both, both, nil, proven},
		"wrong host":        {both, c{Host: wrongSecret}, fabrics.ErrAuthentication, failed},
		"wrong controller":  {both, c{Host: hostSecret, Controller: wrongSecret}, fabrics.ErrAuthentication, failed},
		"mute controller":   {c{Host: hostSecret}, both, fabrics.ErrAuthentication, failed},
		"no secret":         {both, c{}, fabrics.ErrNoSecret, failed},
		"unknown host":      {c{}, both, ErrDenied, []string{"ok=false", "ok=false"}},
		"reader":            {c{Optional: true}, c{}, nil, []string{"admit"}},
		"optional, unasked": {optional, c{Host: hostSecret}, nil, []string{"admit unproven"}},
		"optional, offered": {optional, both, nil, []string{"admit unproven", "leave unproven", "ok=true proven", "admit proven"}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, j := journaled(t, ServerConfig{Credentials: secrets(test.server)})
				client, err := r.tryDial(ClientConfig{Host: testHost, Credentials: secrets(test.client)})
				require.ErrorIs(t, err, test.err)
				assert.Equal(t, test.hooks, j.take())
				if err != nil {
					assert.Empty(t, r.Peers())
					return
				}
				proof := client.Controller().Proof
				assert.Equal(t, !test.client.Controller.IsZero(), proof.Mutual)
				assert.Equal(t, proof, r.Peers()[0].Proof)
				assert.Equal(t, !test.server.Optional, entriesOf(t, client, LogOptions{})[0].Authentication == fabrics.AuthRequired)
			})
		})
	}
}

func TestControllerWithoutAuthenticationIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{})
		_, err := r.tryDial(ClientConfig{Host: testHost, Credentials: secrets(fabrics.Credentials{Host: hostSecret, Controller: controllerSecret})})
		require.ErrorIs(t, err, fabrics.ErrAuthentication)
		assert.EqualValues(t, 1, r.Stats().Accepted)
	})
}

func TestNothingWorksBeforeAuthentication(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, j := journaled(t, ServerConfig{Credentials: secrets(fabrics.Credentials{Host: hostSecret})})
		h := r.greet(framing{})
		result, _ := h.ok(connectSQE(10*time.Second), connectData())
		require.NotZero(t, result&nvme.ConnectAuthenticate)
		for _, sqe := range []nvme.SQE{
			nvme.PropertySet(nvme.PropCC, uint64(nvme.CCEnable)), nvme.NewSQE(nvme.OpKeepAlive),
			getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 1024}), withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLTransport, maxTransfer),
		} {
			time.Sleep(2 * time.Second)
			cqe, _ := h.do(sqe, nil)
			assert.Equal(t, nvme.StatusAuthRequired, cqe.Status().Code())
		}
		cqe, _ := h.do(withData(nvme.Auth(nvme.FabricsAuthSend, 72), nvme.SGLTransport, maxTransfer), nil)
		assert.Equal(t, nvme.StatusSGLLength, cqe.Status().Code())
		assert.Empty(t, r.Peers())
		assert.Empty(t, j.take())

		time.Sleep(3 * time.Second) // Those commands have gained it no time.
		assert.Equal(t, []string{"ok=false"}, j.take())
		assert.Equal(t, ServerStats{Accepted: 1, TimedOut: 1}, r.Stats())
	})
}

func TestAdmitRefusesAProvenPeer(t *testing.T) {
	for _, refusal := range []error{ErrDenied, ErrNoResources} {
		synctest.Test(t, func(t *testing.T) {
			lookUp := secrets(fabrics.Credentials{Host: hostSecret})
			r := newRig(t, ServerConfig{Credentials: lookUp, Admit: func(context.Context, Peer) error { return refusal }})
			_, err := r.tryDial(ClientConfig{Host: testHost, Credentials: lookUp})
			require.ErrorIs(t, err, refusal)
		})
	}
}

func TestReauthentication(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ours, theirs atomic.Pointer[fabrics.Secret]
		from := func(p *atomic.Pointer[fabrics.Secret]) fabrics.CredentialsFunc {
			p.Store(&hostSecret)
			return func(ctx context.Context, a fabrics.Association) (fabrics.Credentials, error) {
				if p.Load() == nil {
					return fabrics.Credentials{}, errors.New("the vault is down")
				}
				return secrets(fabrics.Credentials{Host: *p.Load()})(ctx, a)
			}
		}
		r, j := journaled(t, ServerConfig{Credentials: from(&theirs)})
		c := r.dial(ClientConfig{Host: testHost, Credentials: from(&ours)})
		j.take()
		rotated := fabrics.NewSecret(fabrics.SHA384)
		ours.Store(&rotated)
		theirs.Store(&rotated)
		require.NoError(t, c.Authenticate(t.Context()))
		assert.Equal(t, []string{"ok=true proven"}, j.take())

		theirs.Store(nil)
		require.Error(t, c.Authenticate(t.Context()))
		assert.Len(t, entriesOf(t, c, LogOptions{}), 1)
		j.take()

		theirs.Store(&wrongSecret)
		require.ErrorIs(t, c.Authenticate(t.Context()), fabrics.ErrAuthentication)
		assert.Equal(t, []string{"ok=false proven", "leave proven"}, j.take())
		assert.ErrorIs(t, c.Err(), fabrics.ErrAuthentication)
	})
}

func TestUnfinishedPeersKeepNoHostOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lookUp := secrets(fabrics.Credentials{Host: hostSecret})
		r := newRig(t, ServerConfig{Credentials: lookUp, MaxConns: 4})
		flood := func() {
			for range 20 {
				client, server := net.Pipe()
				t.Cleanup(func() { client.Close() })
				r.listener.conns <- pipeEnd{server, serverAddr, netip.MustParseAddrPort("192.0.2.66:1")}
				synctest.Wait()
			}
		}
		for range 4 {
			flood()
			r.dial(ClientConfig{Host: testHost, Credentials: lookUp})
		}
		flood()
		assert.Len(t, r.Peers(), 4)
		assert.Equal(t, 4, r.Stats().Conns)
	})
}
