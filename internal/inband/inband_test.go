package inband

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const host, subsystem fabrics.NQN = "nqn.host", "nqn.subsystem"

var good = fabrics.Credentials{Host: fabrics.NewSecret(0), Controller: fabrics.NewSecret(0), Groups: []fabrics.DHGroup{fabrics.NullGroup}}

func fixed(c fabrics.Credentials) fabrics.CredentialsFunc {
	return func(context.Context, fabrics.Association) (fabrics.Credentials, error) { return c, nil }
}

// A conn is a queue whose host is wired straight to it.
type conn struct {
	*Queue
	ctx    context.Context
	result uint64
}

func admit(t *testing.T, g *Guard, addr int) *conn {
	ctx, cancel := context.WithCancelCause(t.Context())
	return &conn{Queue: g.Admit(netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, byte(addr >> 8), byte(addr)}), 1), cancel), ctx: ctx}
}

func connect(t *testing.T, g *Guard, addr int, c fabrics.Credentials) *conn {
	q := admit(t, g, addr)
	var err error
	q.result, _, err = q.Connect(q.ctx, Request{Host: host, Subsystem: subsystem, KeepAlive: 10 * time.Second, Credentials: fixed(c)})
	require.NoError(t, err)
	return q
}

// client returns a host that calls before, if it is not nil, ahead of command n.
func (q *conn) client(c fabrics.Credentials, before func(n int) error) *Client {
	n := -1
	return &Client{
		Association: fabrics.Association{Host: host, Subsystem: subsystem}, Credentials: fixed(c),
		Do: func(_ context.Context, sqe nvme.SQE, data []byte) error {
			if n++; before != nil {
				if err := before(n); err != nil {
					return err
				}
			}
			if status, _ := q.Execute(q.ctx, &sqe, data); !status.OK() {
				return status
			}
			return nil
		},
	}
}

func (q *conn) prove(c fabrics.Credentials) error {
	_, err := q.client(c, nil).Connected(q.ctx, q.result)
	return err
}

func TestCutOffExchanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for cut := range 5 {
			stall := func(n int) error {
				if n == cut {
					time.Sleep(11 * time.Second)
				}
				return nil
			}
			g := NewGuard()
			q := connect(t, g, 1, good)
			_, err := q.client(good, func(n int) error { return cmp.Or(stall(n), context.Cause(q.ctx)) }).Authenticate(t.Context())
			assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
			assert.Equal(t, nvme.StatusAuthRequired, q.Gate().Code())
			q.Close()
			assert.Len(t, g.failures, min(cut, 1))

			// A late re-authentication leaves the old result.
			q = connect(t, g, 2, good)
			require.NoError(t, q.prove(good))
			if _, err = q.client(good, stall).Authenticate(t.Context()); cut > 0 {
				assert.ErrorIs(t, err, nvme.StatusSequence)
			}
			time.Sleep(time.Hour)
			assert.True(t, q.Gate().OK() && q.Proof().Mutual && q.ctx.Err() == nil)
			q.Close()
			assert.Empty(t, g.sources)
		}
	})
}

func TestUnasked(t *testing.T) {
	optional := good
	optional.Optional = true
	q := connect(t, NewGuard(), 1, optional)
	defer q.Close()
	require.NoError(t, q.prove(fabrics.Credentials{Host: good.Host}))
	assert.True(t, q.Gate().OK() && !q.Proof().Authenticated())
	require.NoError(t, q.prove(good), "a host with the controller's secret wants proof")
	assert.True(t, q.Proof().Mutual)
	_, err := q.client(good, nil).Connected(q.ctx, nvme.ConnectConcatenate)
	assert.ErrorIs(t, err, errors.ErrUnsupported)

	_, _, err = admit(t, NewGuard(), 1).Connect(t.Context(), Request{Host: host, Credentials: fixed(fabrics.Credentials{Optional: true}), Insist: true})
	assert.ErrorIs(t, err, fabrics.ErrNoSecret)
}

func TestCommandsOutOfTurn(t *testing.T) {
	q := connect(t, NewGuard(), 1, good)
	defer q.Close()
	execute := func(kind nvme.FabricsType, data []byte) nvme.Status {
		sqe := nvme.Auth(kind, len(data))
		status, _ := q.Execute(q.ctx, &sqe, data)
		return status.Code()
	}
	success2 := append([]byte{1, 4}, make([]byte, 14)...)
	assert.Equal(t, nvme.StatusSequence, execute(nvme.FabricsAuthReceive, make([]byte, 4096)))
	_, err := q.client(fabrics.Credentials{Host: good.Host}, func(n int) error {
		if n%2 == 1 { // an answer is waiting
			assert.Equal(t, nvme.StatusSequence, execute(nvme.FabricsAuthSend, success2))
			assert.Equal(t, nvme.StatusInvalidField, execute(nvme.FabricsAuthReceive, make([]byte, 16)))
		}
		return nil
	}).Authenticate(q.ctx)
	require.NoError(t, err)
	assert.Zero(t, execute(nvme.FabricsAuthSend, success2), "some kernels send it after a one-way exchange")
	assert.True(t, q.Gate().OK() && !q.Proof().Mutual)
}

func TestTLSIdentityBindsConnect(t *testing.T) {
	id := fabrics.PSKIdentity{Hash: fabrics.SHA256, Host: host, Subsystem: subsystem}
	for _, r := range []Request{{Host: host, Subsystem: subsystem}, {Host: "other", Subsystem: subsystem}, {Host: host, Subsystem: "other"}} {
		q := admit(t, NewGuard(), 1)
		r.TLS = id
		_, status, _ := q.Connect(q.ctx, r)
		same := r.Host == host && r.Subsystem == subsystem
		assert.Equal(t, [3]bool{same, same, same}, [3]bool{status.OK(), q.Gate().OK(), q.Proof().Authenticated()})
	}
}

func TestFailuresSlowOnlyTheirSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, wrong := NewGuard(), fabrics.Credentials{Host: fabrics.NewSecret(0)}
		try := func(addr int, c fabrics.Credentials) (time.Duration, error) {
			q, start := connect(t, g, addr, good), time.Now()
			defer q.Close()
			err := q.prove(c)
			return time.Since(start), err
		}
		for _, want := range []time.Duration{0, 100, 200, 400, 800, 1600, 3200, 5000, 5000} {
			took, err := try(1, wrong)
			require.ErrorIs(t, err, fabrics.ErrAuthentication)
			assert.Equal(t, want*time.Millisecond, took)
		}
		for i, addr := range []int{2, 1, 1} {
			took, err := try(addr, good)
			require.NoError(t, err)
			assert.Equal(t, i == 1, took > 0)
		}
		for addr := range maxRemembered + 10 {
			q := admit(t, g, addr)
			g.failed(q.Queue)
			q.Close()
		}
		assert.Len(t, g.failures, maxRemembered)
	})
}

func TestFloodsEvictThemselves(t *testing.T) {
	g := NewGuard()
	require.NoError(t, connect(t, g, 1, good).prove(good))
	returning, first := admit(t, g, 1), admit(t, g, 2)
	flood := admit(t, g, 3)
	for range 2 * maxPending {
		admit(t, g, 3)
	}
	assert.ErrorIs(t, context.Cause(flood.ctx), ErrEvicted)
	assert.NoError(t, first.ctx.Err())
	for addr := range 2 * maxPending {
		admit(t, g, 4+addr)
	}
	assert.NoError(t, returning.ctx.Err())
	assert.Len(t, g.pending, maxPending)
}

func TestAddressesTakeTurnsAtComputing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewGuard()
		g.strangerLane = make(chan struct{}, 1)
		require.NoError(t, connect(t, g, 1, good).prove(good))
		compute := func(addr int) time.Duration {
			start := time.Now()
			assert.NoError(t, g.compute(t.Context(), admit(t, g, addr).Queue, func() { time.Sleep(time.Second) }))
			return time.Since(start)
		}
		var flood sync.WaitGroup
		for range 100 {
			flood.Go(func() { compute(3) })
		}
		synctest.Wait()
		assert.Equal(t, 2*time.Second, compute(2), "a stranger waits for one of the flood")
		assert.Equal(t, time.Second, compute(1), "a proven address waits for none")
		flood.Wait()
	})
}
