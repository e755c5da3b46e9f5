package offload_test

import (
	"errors"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

func TestNativeIsNeverEmulated(t *testing.T) {
	dev, err := newFabric(t, *deviceFlag).Open(offload.Config{})
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.ErrorContains(t, err, "software provider")
	require.Nil(t, dev)
	_, err = newFabric(t, *deviceFlag).Open(offload.Config{Provider: 9})
	require.ErrorIs(t, err, syscall.EINVAL)
}

func TestCreateSRQErrors(t *testing.T) {
	conform(t, func(r *rig) {
		caps := r.dev.Caps()
		misaligned, err := r.dev.Register(alloc(r.T, 16<<10).Span(512, 8192))
		require.NoError(r, err)
		small := r.region(8192)
		before := r.dev.Stats()
		for _, c := range []struct {
			field string
			cfg   offload.SRQConfig
		}{
			{"Ops", offload.SRQConfig{Ops: offload.OpFlush}},
			{"Ops", offload.SRQConfig{Ops: offload.OpRead | offload.OpFlush}},
			{"MaxNamespaces", offload.SRQConfig{MaxNamespaces: caps.MaxNamespaces + 1}},
			{"PageSize", offload.SRQConfig{PageSize: 2048}},
			{"PageSize", offload.SRQConfig{PageSize: 3 * 4096}},
			{"CapsuleSize", offload.SRQConfig{CapsuleSize: caps.MinCapsuleSize - 16}},
			{"CapsuleSize", offload.SRQConfig{CapsuleSize: caps.MaxCapsuleSize + 16}},
			{"CapsuleSize", offload.SRQConfig{CapsuleSize: 100}},
			{"CapsuleSize", offload.SRQConfig{CapsuleSize: 64, DataOffset: 16}},
			{"DataOffset", offload.SRQConfig{DataOffset: caps.MaxDataOffset + 16}},
			{"DataOffset", offload.SRQConfig{DataOffset: 8}},
			{"MaxIOSize", offload.SRQConfig{MaxIOSize: caps.MaxIOSize + 4096}},
			{"MaxIOSize", offload.SRQConfig{MaxIOSize: 5000}},
			{"MaxIOSize", offload.SRQConfig{MaxIOSize: -4096}},
			{"QueueDepth", offload.SRQConfig{QueueDepth: caps.MinQueueDepth - 1}},
			{"QueueDepth", offload.SRQConfig{QueueDepth: caps.MaxQueueDepth + 1}},
			{"MaxQPs", offload.SRQConfig{MaxQPs: -1}},
			{"Staging", offload.SRQConfig{Staging: small}},
			{"Staging", offload.SRQConfig{Staging: misaligned, MaxIOSize: 4096}},
		} {
			_, err := r.dev.CreateSRQ(c.cfg)
			assert.ErrorIs(r, err, syscall.EINVAL, "%+v", c.cfg)
			assert.ErrorContains(r, err, c.field)
		}
		require.Equal(r, before, r.dev.Stats())

		cfg := offload.SRQConfig{Staging: small, MaxIOSize: 4096}
		_, err = newRig(r.T, *deviceFlag).dev.CreateSRQ(cfg)
		require.ErrorIs(r, err, syscall.EINVAL, "staging of another device")
		first := r.srq(cfg)
		_, err = r.dev.CreateSRQ(cfg)
		require.ErrorIs(r, err, syscall.EBUSY, "staging of another SRQ")
		require.NoError(r, errors.Join(first.Close(), small.Close()))
		_, err = r.dev.CreateSRQ(cfg)
		require.ErrorIs(r, err, net.ErrClosed)
	})
}

func TestAddBackendErrors(t *testing.T) {
	conform(t, func(r *rig) {
		srq := r.srq(offload.SRQConfig{QueueDepth: 8})
		good, page := newManualDrive(r, 8).cfg, alloc(r.T, 4096)
		for name, edit := range map[string]func(*offload.BackendConfig){
			"no SQ":              func(c *offload.BackendConfig) { c.SQ = offload.Span{} },
			"short SQ":           func(c *offload.BackendConfig) { c.SQ.Len -= 64 },
			"SQ past its memory": func(c *offload.BackendConfig) { c.SQ.Offset = 4096 },
			"misaligned SQ":      func(c *offload.BackendConfig) { c.SQ = page.Span(64, 8*64) },
			"long CQ":            func(c *offload.BackendConfig) { c.CQ = page.Span(0, 9*16) },
			"misaligned CQ":      func(c *offload.BackendConfig) { c.CQ = page.Span(16, 8*16) },
			"wide doorbell":      func(c *offload.BackendConfig) { c.SQDoorbell = page.Span(0, 8) },
			"misaligned bell":    func(c *offload.BackendConfig) { c.CQDoorbell = page.Span(2, 4) },
			"tail past the ring": func(c *offload.BackendConfig) { c.SQTail = 8 },
			"negative head":      func(c *offload.BackendConfig) { c.CQHead = -1 },
			"short timeout":      func(c *offload.BackendConfig) { c.Timeout = time.Microsecond },
			"long timeout":       func(c *offload.BackendConfig) { c.Timeout = 65536 * time.Millisecond },
			"no Stop":            func(c *offload.BackendConfig) { c.Stop = nil },
			"no MapDMA":          func(c *offload.BackendConfig) { c.MapDMA = nil },
			"misaligned DMA":     func(c *offload.BackendConfig) { c.MapDMA = func(offload.Span) (uint64, error) { return 8, nil } },
		} {
			cfg := good
			edit(&cfg)
			_, err := srq.AddBackend(cfg)
			assert.ErrorIs(r, err, syscall.EINVAL, name)
		}
		cfg := good
		cfg.MapDMA = func(offload.Span) (uint64, error) { return 0, syscall.ENOSPC }
		_, err := srq.AddBackend(cfg)
		require.ErrorIs(r, err, syscall.ENOSPC)
		require.Zero(r, r.dev.Stats().Backends)

		_, err = srq.AddBackend(good)
		require.NoError(r, err, "failures leave no claim behind")
		for range r.dev.Caps().MaxBackendsPerSRQ - 1 {
			_, err = srq.AddBackend(newManualDrive(r, 8).cfg)
			require.NoError(r, err)
		}
		_, err = srq.AddBackend(newManualDrive(r, 8).cfg)
		require.ErrorIs(r, err, syscall.ENOMEM)
	})
}

func TestRemoveBackendErrors(t *testing.T) {
	conform(t, func(r *rig) {
		srq := r.srq(offload.SRQConfig{})
		b, err := srq.AddBackend(r.queue(srq, r.drive(softdrive.NewMemory(mediumSize))))
		require.NoError(r, err)
		require.ErrorIs(r, r.srq(offload.SRQConfig{}).RemoveBackend(b), syscall.ENOENT)
		require.ErrorIs(r, srq.RemoveBackend(nil), syscall.ENOENT)
		require.NoError(r, srq.RemoveBackend(b))
		require.ErrorIs(r, srq.RemoveBackend(b), syscall.ENOENT)
		require.ErrorIs(r, b.Map(offload.Namespace{ID: 1, BlockSize: 512}), net.ErrClosed)
	})
}

func TestMapAndUnmapErrors(t *testing.T) {
	conform(t, func(r *rig) {
		srq, drive := r.srq(offload.SRQConfig{MaxNamespaces: 2}), r.drive(softdrive.NewMemory(mediumSize))
		b := r.serve(srq, r.queue(srq, drive), 1)
		for ns, want := range map[offload.Namespace]error{
			{ID: 1, BlockSize: 512}:          syscall.EEXIST,
			{ID: 2}:                          syscall.ENOTSUP,
			{ID: 2, BlockSize: 256}:          syscall.ENOTSUP,
			{ID: 2, BlockSize: 520}:          syscall.ENOTSUP,
			{ID: 2, BlockSize: 65536}:        syscall.ENOTSUP,
			{ID: 0, BlockSize: 512}:          syscall.EINVAL,
			{ID: 0xffffffff, BlockSize: 512}: syscall.EINVAL,
		} {
			assert.ErrorIs(r, b.Map(ns), want, "%+v", ns)
		}
		r.serve(srq, r.queue(srq, drive), 2)
		require.ErrorIs(r, b.Map(offload.Namespace{ID: 3, BlockSize: 512}), syscall.ENOMEM)
		require.ErrorIs(r, b.Unmap(3), syscall.ENOENT)
		require.ErrorIs(r, b.Unmap(2), syscall.ENOENT, "mapped to another back end")
		require.NoError(r, b.Unmap(1))
		require.ErrorIs(r, b.Unmap(1), syscall.ENOENT)
	})
}

func TestEnableOffloadErrors(t *testing.T) {
	conform(t, func(r *rig) {
		admin := r.accept(offload.QPConfig{})
		require.ErrorIs(r, admin.qp.EnableOffload(), syscall.EINVAL)
		admin.requirePassed(writeBlock(0))

		l := r.connect(r.srq(offload.SRQConfig{}))
		require.NoError(r, l.qp.Close())
		require.ErrorIs(r, l.qp.EnableOffload(), net.ErrClosed)
	})
}

func TestCloseSRQErrors(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		require.ErrorIs(r, s.srq.Close(), syscall.EBUSY)
		require.Zero(r, s.status(writeBlock(0)), "a refused Close changes nothing")
		require.NoError(r, s.qp.Close())
		require.NoError(r, s.srq.Close(), "it removes the back end itself")
		require.Zero(r, s.drive.Stats().Queues)
		require.Equal(r, offload.DeviceStats{Listeners: 1}, r.dev.Stats())
		_, err := s.srq.AddBackend(newManualDrive(r, 128).cfg)
		require.ErrorIs(r, err, net.ErrClosed)
	})
}

func TestAcceptErrors(t *testing.T) {
	conform(t, func(r *rig) {
		full, closed := r.srq(offload.SRQConfig{MaxQPs: 1}), r.srq(offload.SRQConfig{})
		r.connect(full)
		require.NoError(r, closed.Close())
		foreign := newRig(r.T, *deviceFlag).srq(offload.SRQConfig{})
		before := r.dev.Stats()

		req, result := r.request(nil)
		for _, c := range []struct {
			cfg  offload.QPConfig
			want error
		}{
			{offload.QPConfig{SRQ: full}, syscall.ENOMEM},
			{offload.QPConfig{SRQ: closed}, net.ErrClosed},
			{offload.QPConfig{SRQ: foreign}, syscall.EINVAL},
			{offload.QPConfig{Depth: 1025}, syscall.EINVAL},
			{offload.QPConfig{PrivateData: make([]byte, 149)}, syscall.EINVAL},
		} {
			_, err := req.Accept(c.cfg)
			require.ErrorIs(r, err, c.want)
		}
		require.Equal(r, before, r.dev.Stats())
		require.ErrorIs(r, req.Reject(make([]byte, 149)), syscall.EINVAL)
		require.NoError(r, req.Reject(nil))
		require.ErrorAs(r, (<-result).err, new(*offloadtest.RejectError))
		require.ErrorIs(r, req.Reject(nil), net.ErrClosed)
		_, err := req.Accept(offload.QPConfig{})
		require.ErrorIs(r, err, net.ErrClosed)
	})
}
