package offload

import (
	"errors"
	"net/netip"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload/internal/memverbs"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// On real verbs, each of these races would use an object that C has freed, or
// lose one.

type hookedSRQ struct {
	verbs.SRQ
	closing func()
}

func (s hookedSRQ) Close() error {
	s.closing()
	return s.SRQ.Close()
}

func TestDeviceKnowsAnSRQUntilItIsDestroyed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, err := newDevice(DeviceInfo{}, new(memverbs.Network).Open(), Config{Provider: Software})
		require.NoError(t, err)
		defer d.Close()
		s, err := d.CreateSRQ(SRQConfig{MaxIOSize: 4096, MaxQPs: 1})
		require.NoError(t, err)
		synctest.Wait()
		var known int
		s.hw = hookedSRQ{s.hw, func() { known = d.Stats().SRQs }}
		require.NoError(t, s.Close())
		require.Equal(t, 1, known, "Device.Close would not have waited")
		require.Zero(t, d.Stats())
	})
}

type hookedRequest struct {
	verbs.Request
	accepting func()
}

func (r hookedRequest) Accept() error {
	r.accepting()
	return r.Request.Accept()
}

// newRequest returns a device, and a request that it has yet to answer.
func newRequest(t *testing.T) (*Device, *ConnRequest) {
	network := new(memverbs.Network)
	d, err := newDevice(DeviceInfo{}, network.Open(), Config{Provider: Software})
	require.NoError(t, err)
	host := network.Open()
	t.Cleanup(func() { assert.NoError(t, errors.Join(d.Close(), host.Close())) })
	l, err := d.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
	require.NoError(t, err)
	srq, err := host.CreateSRQ(verbs.SRQAttr{Receives: 1, Completions: 2})
	require.NoError(t, err)
	go func() {
		_, _, _ = host.Dial(t.Context(), l.Addr(), verbs.QPAttr{SRQ: srq, Sends: 1, Failed: func(error) {}})
	}()
	req, err := l.Next(t.Context())
	require.NoError(t, err)
	return d, req
}

func TestQPIsNotDestroyedDuringAccept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, req := newRequest(t)
		req.hw = hookedRequest{req.hw, func() {
			go members(d, d.qps)[0].Close() // as a watcher does if the host gives up
			synctest.Wait()
			assert.Equal(t, 1, d.Stats().QPs)
		}}
		_, _ = req.Accept(QPConfig{})
		synctest.Wait()
		require.Zero(t, d.Stats().QPs)
	})
}

// A lateRequest makes a queue pair that tells of its last receive after a delay.
type lateRequest struct {
	verbs.Request
	delay time.Duration
}

func (r lateRequest) CreateQP(attr verbs.QPAttr) (verbs.QP, error) {
	last := attr.LastReceive
	attr.LastReceive = func() { time.AfterFunc(r.delay, last) }
	return r.Request.CreateQP(attr)
}

func TestQPIsNotDestroyedBeforeItsLastReceive(t *testing.T) {
	for _, c := range []struct {
		hasTold     bool
		delay, want time.Duration
	}{
		{true, time.Millisecond, time.Millisecond},
		{true, time.Hour, drainTimeout},
		{false, time.Hour, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			d, req := newRequest(t)
			d.tellsLastReceive.Store(c.hasTold)
			req.hw = lateRequest{req.hw, c.delay}
			qp, err := req.Accept(QPConfig{})
			require.NoError(t, err)
			start := time.Now()
			require.NoError(t, qp.Close())
			assert.Equal(t, c.want, time.Since(start))
			time.Sleep(2 * time.Hour)
			assert.True(t, d.tellsLastReceive.Load())
		})
	}
}

// An abandonedRequest is one whose host has given up. Its queue pair stays in the
// Reset state, from which it can neither fail nor tell of a last receive.
type abandonedRequest struct{ verbs.Request }

func (r abandonedRequest) CreateQP(attr verbs.QPAttr) (verbs.QP, error) {
	attr.LastReceive = nil
	return r.Request.CreateQP(attr)
}

func (abandonedRequest) Accept() error { return syscall.ECONNABORTED }

func TestFailedAcceptDoesNotWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, req := newRequest(t)
		d.tellsLastReceive.Store(true)
		req.hw = abandonedRequest{req.hw}
		start := time.Now()
		_, err := req.Accept(QPConfig{})
		require.ErrorIs(t, err, syscall.ECONNABORTED)
		assert.Zero(t, time.Since(start))
		assert.Zero(t, d.Stats().QPs)
	})
}
