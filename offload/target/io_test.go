package target_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

const allOps = offload.OpRead | offload.OpWrite | offload.OpFlush

// onBothPaths runs f with writes offloaded, and with writes in software.
func onBothPaths(t *testing.T, f func(*testing.T, *rig)) {
	for _, ops := range []offload.Ops{allOps, offload.OpRead} {
		t.Run(ops.String(), func(t *testing.T) { simulate(t, target.Config{SRQ: offload.SRQConfig{Ops: ops}}, f) })
	}
}

func TestSoftwareServesWhatIsNotOffloaded(t *testing.T) {
	sizes := []int{512, 4096, 4608, 8192, 8704, 128 << 10, 256<<10 - 512}
	for ops, software := range map[offload.Ops]int{allOps: 0, offload.OpRead | offload.OpWrite: 1, offload.OpRead: 2, offload.OpWrite: 2} {
		simulate(t, target.Config{SRQ: offload.SRQConfig{Ops: ops, MaxIOSize: 256 << 10}}, func(t *testing.T, r *rig) {
			_, io := r.host(alice).Connect()
			for i, size := range sizes {
				want, got := random(byte(i), size), make([]byte, size)
				require.Zero(t, io.Run(offloadtest.Write(1, 3, size/512, want)))
				require.Zero(t, io.Run(offloadtest.Flush(1)))
				require.Zero(t, io.Run(offloadtest.Read(1, 3, size/512, got)))
				what := fmt.Sprintf("%d bytes with %v offloaded", size, ops)
				require.True(t, bytes.Equal(want, got), what)
				require.True(t, bytes.Equal(want, r.disk.bytes(3*512 + size)[3*512:]), what)
			}
			s := r.Stats()
			assert.EqualValues(t, software*len(sizes), s.SoftwareCommands)
			assert.EqualValues(t, (3-software)*len(sizes), s.Offload.Reads+s.Offload.Writes+s.Offload.Flushes)
		})
	}
}

func TestBadIO(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		_, io := r.host(alice).Connect()
		block := random(1, 512)
		fused := offloadtest.Write(1, 0, 1, block)
		fused.SQE[1] |= 1
		for name, c := range map[string]struct {
			request offloadtest.Request
			status  nvme.Status
		}{
			"opcode":           {offloadtest.Request{SQE: nvme.NewSQE(0x09), Data: block}, nvme.StatusInvalidOpcode},
			"property":         {offloadtest.Request{SQE: nvme.PropertyGet(nvme.PropCC)}, nvme.StatusInvalidOpcode},
			"fused":            {fused, nvme.StatusInvalidField},
			"the drive's NSID": {offloadtest.Write(driveID, 0, 1, block), nvme.StatusInvalidNamespace},
			"all namespaces":   {offloadtest.Write(nvme.AllNamespaces, 0, 1, block), nvme.StatusInvalidNamespace},
			"past the end":     {offloadtest.Write(1, diskSize/512-1, 2, random(1, 1024)), nvme.StatusLBARange},
			"wrapping":         {offloadtest.Write(1, 1<<64-1, 2, random(1, 1024)), nvme.StatusLBARange},
			"short data":       {offloadtest.Write(1, 0, 2, block), nvme.StatusSGLLength},
			"past MDTS":        {offloadtest.Write(1, 0, 257, random(1, 257*512)), nvme.StatusInvalidField},
		} {
			assert.Equal(t, c.status, io.Run(c.request), name)
		}
		assert.True(t, bytes.Equal(make([]byte, diskSize), r.disk.bytes(diskSize)))
	})
}

func TestAcknowledgementFollowsTheMedium(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		second := r.add(2)
		_, io := r.host(alice).Connect()
		r.disk.set(time.Second, nil)
		write := offloadtest.Write(1, 0, 1, random(1, 512))
		forced := write
		(*nvme.SQE)(&forced.SQE).SetFUA()
		for syncs, c := range []struct {
			request offloadtest.Request
			takes   time.Duration
		}{
			{write, time.Second},
			{forced, 2 * time.Second},
			{offloadtest.Flush(1), time.Second},
			{offloadtest.Flush(nvme.AllNamespaces), time.Second},
		} {
			began := time.Now()
			require.Zero(t, io.Run(c.request))
			assert.Equal(t, c.takes, time.Since(began))
			assert.Equal(t, syncs, r.disk.synced())
		}
		assert.Equal(t, 1, second.synced())

		second.set(0, syscall.EIO)
		assert.Equal(t, nvme.StatusWriteFault, io.Run(offloadtest.Flush(2)))
		assert.Equal(t, nvme.StatusWriteFault, io.Run(offloadtest.Flush(nvme.AllNamespaces)))
		assert.ErrorContains(t, r.RemoveNamespace(t.Context(), 2), "flush namespace 2")
		assert.Zero(t, second.drive.Stats().Queues)
	})
}

func TestAddAndRemove(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, io := r.host(alice).Connect()
		uuid := func(id uint32) [16]byte { return nvme.ParseNamespace(identify(admin, nvme.CNSNamespace, id)).NGUID }
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 2, Drive: r.disk.drive}))
		assert.Equal(t, 2, r.disk.drive.Stats().Queues, "namespaces of one drive share its queues")
		first := uuid(1)
		assert.Equal(t, "1bd5aefc-419d-8a69-afae-03e222637e1f", fabrics.UUID(first).String(), "hosts have recorded it")
		assert.NotEqual(t, first, uuid(2))

		require.NoError(t, r.RemoveNamespace(t.Context(), 1))
		assert.Equal(t, 1, r.disk.synced())
		assert.Equal(t, nvme.StatusInvalidNamespace, io.Run(offloadtest.Flush(1)))
		assert.Zero(t, io.Run(offloadtest.Flush(2)))
		assert.ErrorIs(t, r.RemoveNamespace(t.Context(), 1), syscall.ENOENT)
		require.NoError(t, r.RemoveNamespace(t.Context(), 2))
		assert.Zero(t, r.disk.drive.Stats().Queues)

		require.NoError(t, r.AddNamespace(target.Namespace{ID: 1, Drive: r.disk.drive}))
		assert.NotEqual(t, first, uuid(1), "another volume")
		require.NoError(t, r.RemoveNamespace(t.Context(), 1))
		r.add(1)
		assert.Equal(t, first, uuid(1))
		works(t, io, 1)
	})
}

func TestRemovalsDoNotCutEachOthersFlush(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 2, Drive: r.disk.drive, DriveID: driveID}))
		r.disk.set(time.Second, nil)
		errs := make(chan error)
		for id := range uint32(2) {
			go func() { errs <- r.RemoveNamespace(t.Context(), id+1) }()
		}
		assert.NoError(t, errors.Join(<-errs, <-errs))
		assert.Equal(t, 2, r.disk.synced())
		assert.Zero(t, r.disk.drive.Stats().Queues)
	})
}

func TestRemovalEndsIfTheDriveStaysInService(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 2, Drive: r.disk.drive, DriveID: driveID}))
		r.disk.set(2*time.Second, nil)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		errs := make(chan error)
		for id := range uint32(2) {
			go func() { errs <- r.RemoveNamespace(ctx, id+1) }()
		}
		time.Sleep(3 * time.Second) // between the ends of the two flushes
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 3, Drive: r.disk.drive, DriveID: driveID}))
		assert.NoError(t, errors.Join(<-errs, <-errs))
	})
}

func TestCancelledRemovalStillFlushes(t *testing.T) {
	for name, conclude := range map[string]func(*rig) error{
		"again": func(r *rig) error { return r.RemoveNamespace(context.Background(), 1) },
		"close": (*rig).Close,
	} {
		synctest.Test(t, func(t *testing.T) {
			tgt, err := target.New(openDevice(t, offloadtest.NewFabric()), target.Config{})
			require.NoError(t, err)
			defer tgt.Close()
			r := &rig{Target: tgt, t: t}
			d := r.add(1)
			d.set(time.Second, syscall.EIO)
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			require.ErrorIs(t, r.RemoveNamespace(ctx, 1), context.Canceled)
			assert.ErrorIs(t, conclude(r), nvme.StatusWriteFault, name)
			assert.Equal(t, 1, d.synced(), name)
			assert.Zero(t, d.drive.Stats().Queues, name)
		})
	}
}

func TestSoftwareWriteDoesNotFollowRemoval(t *testing.T) {
	simulate(t, target.Config{SRQ: offload.SRQConfig{Ops: offload.OpRead}}, func(t *testing.T, r *rig) {
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 2, Drive: r.disk.drive, DriveID: driveID}))
		_, io := r.host(alice).Connect()
		_, other := r.host(bob).Connect()
		r.disk.set(time.Second, nil)
		require.False(t, ended(start(t, other, offloadtest.Write(2, 8, 1, random(1, 512)))))
		write := start(t, io, offloadtest.Write(1, 0, 1, random(2, 512)))
		require.False(t, ended(write))
		require.NoError(t, r.RemoveNamespace(t.Context(), 1))
		_, status := finish(t, write)
		assert.Equal(t, nvme.StatusInvalidNamespace, status)
		assert.Equal(t, make([]byte, 512), r.disk.bytes(512))
	})
}

// An oddDrive changes what a drive says.
type oddDrive struct {
	*softdrive.Drive
	volume func(*offload.Volume)
	queue  func(*offload.BackendConfig)
}

func (d *oddDrive) Volume(nsid uint32) (offload.Volume, error) {
	v, err := d.Drive.Volume(nsid)
	if d.volume != nil {
		d.volume(&v)
	}
	return v, err
}

func (d *oddDrive) CreateQueue(depth int) (offload.BackendConfig, error) {
	cfg, err := d.Drive.CreateQueue(depth)
	if d.queue != nil {
		d.queue(&cfg)
	}
	return cfg, err
}

func TestBadNamespace(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		d := newDisk(t).drive
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 9, Drive: r.disk.drive, UUID: fabrics.UUID{9}}))
		volume := func(f func(*offload.Volume)) target.Namespace {
			return target.Namespace{ID: 2, Drive: &oddDrive{Drive: d, volume: f}, DriveID: driveID}
		}
		queue := func(f func(*offload.BackendConfig)) target.Namespace {
			return target.Namespace{ID: 2, Drive: &oddDrive{Drive: d, queue: f}}
		}
		for name, c := range map[string]struct {
			ns  target.Namespace
			err error
		}{
			"ID 0":        {target.Namespace{Drive: d}, syscall.EINVAL},
			"ID too high": {target.Namespace{ID: 1025, Drive: d}, syscall.EINVAL},
			"no drive":    {target.Namespace{ID: 2}, syscall.EINVAL},
			"ID taken":    {target.Namespace{ID: 1, Drive: d}, syscall.EEXIST},
			"UUID taken":  {target.Namespace{ID: 2, Drive: d, UUID: fabrics.UUID{9}}, syscall.EEXIST},
			"no volume":   {target.Namespace{ID: 2, Drive: d, DriveID: 8}, syscall.ENOENT},
			"small MDTS":  {volume(func(v *offload.Volume) { v.MaxIOSize = 64 << 10 }), syscall.EINVAL},
			"page size":   {volume(func(v *offload.Volume) { v.PageSize = 8192 }), syscall.EINVAL},
			"odd blocks":  {volume(func(v *offload.Volume) { v.BlockSize = 520 }), syscall.EINVAL},
			"huge blocks": {volume(func(v *offload.Volume) { v.BlockSize = 64 << 10 }), syscall.ENOTSUP},
			"empty":       {volume(func(v *offload.Volume) { v.Size = 0 }), syscall.EINVAL},
			"no MapDMA":   {queue(func(c *offload.BackendConfig) { c.MapDMA = nil }), syscall.EINVAL},
			"short ring":  {queue(func(c *offload.BackendConfig) { c.CQ.Len = 32 }), syscall.EINVAL},
		} {
			assert.ErrorIs(t, r.AddNamespace(c.ns), c.err, name)
			assert.Zero(t, d.Stats().Queues, name)
		}
	})
}
