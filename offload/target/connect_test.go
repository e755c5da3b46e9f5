package target_test

import (
	"errors"
	"math"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

func TestAcceptAndReject(t *testing.T) {
	simulate(t, target.Config{SRQ: offload.SRQConfig{MaxQPs: 1}}, func(t *testing.T, r *rig) {
		_, io := r.host(alice).Connect()
		assert.Equal(t, []byte{0, 0, rdmatest.Depth, 0}, io.PrivateData()[:4])

		with := func(b []byte, i int, v byte) []byte { b[i] = v; return b }
		for _, c := range []struct {
			status  byte
			request []byte
		}{
			{1, nil},
			{2, with(rdmatest.Request(0, 32), 0, 1)},
			{3, rdmatest.Request(9, 32)},
			{4, rdmatest.Request(0, 33)},
			{4, rdmatest.Request(1, 129)},
			{4, rdmatest.Request(1, 1)},
			{5, with(rdmatest.Request(0, 32), 4, 0)},
			{6, rdmatest.Request(2, 32)},
		} {
			_, err := r.fabric.Dial(t.Context(), r.entry.Addr, c.request)
			reject, ok := errors.AsType[*offloadtest.RejectError](err)
			require.True(t, ok, "%v", err)
			assert.Equal(t, []byte{0, 0, c.status, 0}, reject.PrivateData)
		}
		assert.EqualValues(t, 8, r.Stats().Refused)
		works(t, io, 1)
	})
}

func TestBadConnect(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		h := r.host(alice)
		admin, id := h.Admin()
		admin.Must(nvme.SetFeature(nvme.FeatureQueues, 1<<16|1), nil)
		io := h.IO(id, 1)
		fields, data := h.Fields(0, nvme.DynamicController)
		disabled := uint16(h.Dial(0).Must(fields.SQE(), data.Marshal()))
		synctest.Wait()
		before := r.dev.Stats()

		type (
			F = nvme.Connect
			D = nvme.ConnectData
		)
		const bad = nvme.StatusConnectParameters
		for name, c := range map[string]struct {
			qid    uint16
			change func(*F, *D)
			status nvme.Status
			field  nvme.ConnectField
		}{
			"format":            {0, func(f *F, _ *D) { f.Format = 1 }, nvme.StatusConnectFormat, 0},
			"other queue":       {0, func(f *F, _ *D) { f.QID = 1 }, bad, nvme.ConnectFieldQID},
			"no entries":        {0, func(f *F, _ *D) { f.SQSize = 0 }, bad, nvme.ConnectFieldSQSize},
			"too many entries":  {2, func(f *F, _ *D) { f.SQSize++ }, bad, nvme.ConnectFieldSQSize},
			"subsystem":         {0, func(_ *F, d *D) { d.Subsystem += "x" }, bad, nvme.ConnectFieldSubsystem},
			"static":            {0, func(_ *F, d *D) { d.ControllerID = 1 }, bad, nvme.ConnectFieldControllerID},
			"host's name":       {0, func(_ *F, d *D) { d.Host.NQN = "a\nb" }, bad, nvme.ConnectFieldHostNQN},
			"stranger":          {0, func(_ *F, d *D) { d.Host.NQN = stranger }, nvme.StatusConnectHost, 0},
			"no keep-alive":     {0, func(f *F, _ *D) { f.KeepAlive = 0 }, nvme.StatusKeepAliveInvalid, 0},
			"discovery I/O":     {2, func(_ *F, d *D) { d.Subsystem = fabrics.DiscoveryNQN }, bad, nvme.ConnectFieldSubsystem},
			"no controller":     {2, func(_ *F, d *D) { d.ControllerID = 99 }, bad, nvme.ConnectFieldControllerID},
			"another's":         {2, func(_ *F, d *D) { d.Host.NQN = bob }, bad, nvme.ConnectFieldHostNQN},
			"host's identifier": {2, func(_ *F, d *D) { d.Host.ID[0]++ }, bad, nvme.ConnectFieldHostID},
			"disabled":          {2, func(_ *F, d *D) { d.ControllerID = disabled }, bad, nvme.ConnectFieldControllerID},
			"not granted":       {3, func(*F, *D) {}, bad, nvme.ConnectFieldQID},
			"duplicate":         {1, func(*F, *D) {}, nvme.StatusSequence, 0},
		} {
			fields, data := h.Fields(c.qid, id)
			if c.qid == 0 {
				data.ControllerID = nvme.DynamicController
			}
			c.change(&fields, &data)
			q := h.Dial(c.qid)
			result, status := q.Try(fields.SQE(), data.Marshal())
			assert.Equal(t, c.status, status, name)
			assert.EqualValues(t, c.field, result, name)
			assert.True(t, ended(q), name)
		}
		for _, size := range []int{0, 1020, 2048} {
			_, status := h.Dial(0).Try(fields.SQE(), make([]byte, size))
			assert.Equal(t, nvme.StatusSGLLength, status)
		}
		for _, q := range []rdmatest.Queue{admin, io} {
			_, status := q.Try(fields.SQE(), data.Marshal())
			assert.Equal(t, nvme.StatusSequence, status, "a second Connect")
		}

		synctest.Wait()
		assert.Equal(t, before, r.dev.Stats())
		assert.Equal(t, 2, r.Stats().Controllers)
		works(t, io, 1)
	})
}

func TestNothingBeforeConnect(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		h := r.host(alice)
		for qid := range uint16(2) {
			q := h.Dial(qid)
			assert.Equal(t, nvme.StatusSequence, q.Run(offloadtest.Write(1, 0, 1, random(1, 512))))
			assert.True(t, ended(q))
		}
		assert.Equal(t, make([]byte, 512), r.disk.bytes(512))

		silent := h.Dial(1)
		time.Sleep(29 * time.Second)
		assert.False(t, ended(silent))
		time.Sleep(time.Second)
		assert.True(t, ended(silent))
		assert.Zero(t, r.dev.Stats().QPs)
		assert.EqualValues(t, 3, r.Stats().Refused)
	})
}

func TestSilentQueuesGiveWay(t *testing.T) {
	simulate(t, target.Config{SRQ: offload.SRQConfig{MaxQPs: 2}}, func(t *testing.T, r *rig) {
		h := r.host(stranger)
		admin, older, newer := h.Dial(0), h.Dial(1), h.Dial(1)
		_, io := r.host(alice).Connect()
		works(t, io, 1)
		assert.True(t, ended(older))
		assert.False(t, ended(newer) || ended(admin))
	})
}

func TestControllerLimits(t *testing.T) {
	simulate(t, target.Config{MaxControllers: 2, MinControllerID: 10, MaxControllerID: 12}, func(t *testing.T, r *rig) {
		r.discoverer(stranger).Admin()
		r.discoverer(stranger).Admin()
		h := r.host(alice)
		_, first := h.Admin()
		ids := []uint16{first}
		for range 3 {
			admin, id := h.Admin()
			ids = append(ids, id)
			fields, data := h.Fields(0, nvme.DynamicController)
			_, status := h.Dial(0).Try(fields.SQE(), data.Marshal())
			assert.Equal(t, nvme.StatusConnectBusy, status)
			admin.Close()
			synctest.Wait()
		}
		assert.Equal(t, []uint16{10, 11, 12, 11}, ids)
		entry, err := r.Listen(netip.MustParseAddrPort("192.0.2.1:4421"))
		require.NoError(t, err)
		assert.EqualValues(t, 2, entry.PortID, "without ANA, ports are numbered from 1")
	})
}

func TestHostVanishes(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		_, other := r.host(bob).Connect()
		events := r.watch()
		events()
		before := r.dev.Stats()

		h := r.host(alice)
		h.KeepAlive = 5 * time.Second
		admin, io := h.Connect()
		got := events()
		require.Len(t, got, 1)
		assert.Equal(t, target.Event{Kind: target.HostConnected, Host: h.Identity, RemoteAddr: got[0].RemoteAddr, ControllerID: 2}, got[0])
		for range 10 {
			time.Sleep(5 * time.Second)
			admin.Must(nvme.NewSQE(nvme.OpKeepAlive), nil)
		}
		admin.Must(nvme.SetFeature(nvme.FeatureKeepAlive, 9000), nil)
		_, status := admin.Try(nvme.SetFeature(nvme.FeatureKeepAlive, 0), nil)
		assert.Equal(t, nvme.StatusKeepAliveInvalid, status)
		time.Sleep(9 * time.Second)
		assert.False(t, ended(admin))
		time.Sleep(time.Second)
		assert.True(t, ended(admin) && ended(io))

		got = events()
		require.Len(t, got, 1)
		assert.Equal(t, target.HostDisconnected, got[0].Kind)
		assert.ErrorIs(t, got[0].Err, os.ErrDeadlineExceeded)
		assert.Equal(t, before, r.dev.Stats())
		works(t, other, 1)
	})
}

func TestKeepAliveIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const most = 10 * time.Minute // the default
		fabric := offloadtest.NewFabric()
		tgt, err := target.New(openDevice(t, fabric), target.Config{AnyHost: true})
		require.NoError(t, err)
		defer tgt.Close()
		entry, err := tgt.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
		require.NoError(t, err)
		for _, nqn := range []fabrics.NQN{entry.NQN, fabrics.DiscoveryNQN} {
			h := rdmatest.Host{T: t, Fabric: fabric, Addr: entry.Addr, Identity: fabrics.HostFor(alice), Subsystem: nqn, KeepAlive: most}
			fields, data := h.Fields(0, nvme.DynamicController)
			fields.KeepAlive += time.Millisecond
			_, status := h.Dial(0).Try(fields.SQE(), data.Marshal())
			assert.Equal(t, nvme.StatusKeepAliveInvalid, status)

			admin, _ := h.Admin()
			_, status = admin.Try(nvme.SetFeature(nvme.FeatureKeepAlive, math.MaxUint32), nil)
			assert.Equal(t, nvme.StatusKeepAliveInvalid, status)
			time.Sleep(most)
			assert.False(t, ended(admin))
			time.Sleep(time.Second)
			assert.True(t, ended(admin))
		}
	})
}

func TestQueueErrorClosesThatQueueOnly(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		h := r.host(alice)
		admin, id := h.Admin()
		one, two := h.IO(id, 1), h.IO(id, 2)
		require.NoError(t, one.Send([]byte("short")))
		assert.True(t, ended(one))
		works(t, two, 1)
		works(t, h.IO(id, 1), 1)

		admin.Close()
		assert.True(t, ended(two), "I/O queues go with their admin queue")
		assert.Zero(t, r.dev.Stats().QPs)
	})
}

func TestSetHosts(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, io := r.host(alice).Connect()
		_, other := r.host(bob).Connect()
		require.ErrorIs(t, r.SetHosts([]fabrics.NQN{"a\x00"}), fabrics.ErrInvalid)
		works(t, io, 1)

		require.NoError(t, r.SetHosts([]fabrics.NQN{bob, stranger}))
		assert.Equal(t, 2, r.dev.Stats().QPs)
		assert.True(t, ended(admin) && ended(io))
		works(t, other, 1)
		r.host(stranger).Connect()

		require.NoError(t, r.SetHosts(nil))
		assert.Zero(t, r.dev.Stats().QPs, "an empty list admits nobody")
	})
	simulate(t, target.Config{AnyHost: true}, func(t *testing.T, r *rig) {
		r.host(stranger).Connect()
		assert.ErrorIs(t, r.SetHosts(nil), syscall.EINVAL)
	})
}
