package offload

import (
	"context"
	"net/netip"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload/internal/memverbs"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// On real verbs, each of these races would use an object that C has freed.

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

func TestQPIsNotDestroyedDuringAccept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := new(memverbs.Network)
		d, err := newDevice(DeviceInfo{}, network.Open(), Config{Provider: Software})
		require.NoError(t, err)
		defer d.Close()
		l, err := d.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
		require.NoError(t, err)

		host := network.Open()
		defer host.Close()
		srq, err := host.CreateSRQ(verbs.SRQAttr{Receives: 1, Completions: 2})
		require.NoError(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go func() { _, _, _ = host.Dial(ctx, l.Addr(), verbs.QPAttr{SRQ: srq, Sends: 1, Failed: func(error) {}}) }()
		req, err := l.Next(ctx)
		require.NoError(t, err)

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
