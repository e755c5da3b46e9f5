package target_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

const timeout = 15 * time.Second // the default

func TestLateWriteCannotFollowTheRetry(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		r.add(2)
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 3, Drive: r.disk.drive}))
		admin, io := r.host(alice).Connect()
		_, other := r.host(bob).Connect()
		admin.Must(nvme.SetFeature(nvme.FeatureEvents, uint32(nvme.MaskNamespaces)), nil)
		notice, events := requestEvent(t, admin), r.watch()
		events()

		old, retry := random(1, 8192), random(2, 8192)
		r.disk.set(time.Minute, nil)
		write := start(t, io, offloadtest.Write(1, 0, 16, old))
		time.Sleep(timeout - time.Millisecond)
		assert.Empty(t, events())
		r.disk.set(0, nil)
		time.Sleep(time.Millisecond)

		// The failure is known at once, and costs that drive's namespaces only.
		got := events()
		require.Len(t, got, 2)
		for i, id := range []uint32{1, 3} {
			assert.Equal(t, target.NamespaceFailed, got[i].Kind)
			assert.Equal(t, id, got[i].Namespace.ID)
			assert.ErrorIs(t, got[i].Err, syscall.ETIMEDOUT)
		}
		assert.True(t, ended(notice))
		assert.Equal(t, []uint32{2}, nvme.ParseNamespaceList(identify(admin, nvme.CNSActiveNamespaces, 0)))
		assert.Equal(t, nvme.StatusInvalidNamespace, other.Run(offloadtest.Flush(1)))
		for range 10 { // through staging memory, which the late write must not see
			works(t, other, 2)
		}
		r.add(4)

		// While the drive has the write, it is not failed and the drive not reused.
		assert.False(t, ended(write))
		assert.ErrorIs(t, r.AddNamespace(target.Namespace{ID: 5, Drive: r.disk.drive}), syscall.EBUSY)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		assert.ErrorIs(t, r.RemoveNamespace(ctx, 1), context.DeadlineExceeded)
		assert.ErrorIs(t, r.AddNamespace(got[0].Namespace), syscall.EEXIST)

		_, status := finish(t, write)
		assert.Equal(t, nvme.StatusInternal, status)
		assert.Equal(t, old, r.disk.bytes(8192), "it landed before it was failed")

		require.NoError(t, r.RemoveNamespace(t.Context(), 1))
		require.NoError(t, r.AddNamespace(got[0].Namespace))
		require.Zero(t, io.Run(offloadtest.Write(1, 0, 16, retry)))
		time.Sleep(time.Hour)
		assert.Equal(t, retry, r.disk.bytes(8192))
	})
}

func TestLateWriteCannotFollowAReconnect(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		admin, io := r.host(alice).Connect()
		r.disk.set(10*time.Second, nil)
		require.False(t, ended(start(t, io, offloadtest.Write(1, 0, 1, random(1, 512)))))
		r.disk.set(0, nil)
		io.Close()
		admin.Close()

		_, io = r.host(alice).Connect()
		retry := random(2, 512)
		require.Zero(t, io.Run(offloadtest.Write(1, 0, 1, retry)))
		time.Sleep(time.Hour)
		assert.Equal(t, retry, r.disk.bytes(512))
		assert.Equal(t, 2, r.Stats().Queues)
	})
}

// A write that is acknowledged after the last flush could never be made durable.
func TestLastFlushFollowsTheLastWrite(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 2, Drive: r.disk.drive}))
		_, io := r.host(alice).Connect()
		r.disk.set(time.Second, nil)
		data := random(1, 512)
		require.False(t, ended(start(t, io, offloadtest.Write(1, 0, 1, data))))
		r.disk.set(0, nil)

		removed := make(chan error)
		go func() { removed <- r.RemoveNamespace(t.Context(), 1) }()
		synctest.Wait()
		assert.Zero(t, r.disk.synced())
		require.NoError(t, <-removed)
		assert.Equal(t, data, r.disk.bytes(512))
		assert.Equal(t, 1, r.disk.synced())
	})
}

func TestPCIError(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		r.add(2)
		_, io := r.host(alice).Connect()
		r.disk.drive.Stall()
		write := start(t, io, offloadtest.Write(1, 0, 1, random(1, 512)))
		require.False(t, ended(write))
		r.disk.drive.Unplug()
		require.True(t, ended(write))
		_, status := finish(t, write)
		assert.Equal(t, nvme.StatusInternal, status)
		assert.Zero(t, r.disk.drive.Stats().Queues)
		works(t, io, 2)

		got := r.watch()() // a late watcher hears of it too
		require.Len(t, got, 2)
		assert.Equal(t, "namespace failed", got[1].Kind.String())
		assert.ErrorIs(t, got[1].Err, syscall.EIO)
	})
}

func TestFenceThatFailsIsTriedAgain(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		errStuck := errors.New("stuck")
		var freed atomic.Bool
		d := &oddDrive{Drive: newDisk(t).drive, queue: func(cfg *offload.BackendConfig) {
			stop := cfg.Stop
			cfg.Stop = func() error {
				if !freed.Load() {
					return errStuck
				}
				return stop()
			}
		}}
		require.NoError(t, r.AddNamespace(target.Namespace{ID: 2, Drive: d, DriveID: driveID}))
		_, io := r.host(alice).Connect()
		events := r.watch()
		d.Stall()
		write := start(t, io, offloadtest.Write(2, 0, 1, random(1, 512)))
		time.Sleep(time.Hour)
		assert.False(t, ended(write))
		got := events()
		require.Len(t, got, 3)
		assert.ErrorIs(t, got[2].Err, errStuck)

		freed.Store(true)
		_, status := finish(t, write)
		assert.Equal(t, nvme.StatusInternal, status)
		assert.Zero(t, d.Stats())
	})
}

// Every call may race with every other, with I/O, with a drive's failure and
// with Close, and still all queues of all drives are given back.
func TestEverythingAtOnce(t *testing.T) {
	onBothPaths(t, func(t *testing.T, r *rig) {
		doomed, steady := newDisk(t).drive, newDisk(t).drive
		_, io := r.host(alice).Connect()
		var wg sync.WaitGroup
		repeat := func(f func(i int)) {
			wg.Go(func() {
				for i := range 60 {
					f(i)
					time.Sleep(time.Millisecond)
				}
			})
		}
		for id, drive := range map[uint32]target.Drive{2: doomed, 3: doomed, 4: steady, 5: steady} {
			repeat(func(int) { _ = r.AddNamespace(target.Namespace{ID: id, Drive: drive, DriveID: driveID}) })
			repeat(func(int) { _ = r.RemoveNamespace(t.Context(), id) })
			repeat(func(int) { _, _ = io.Do(t.Context(), offloadtest.Write(id, 0, 1, make([]byte, 512))) })
		}
		repeat(func(int) { _, _ = io.Do(t.Context(), offloadtest.Flush(nvme.AllNamespaces)) })
		repeat(func(i int) {
			switch {
			case i < 50:
				response, err := io.Do(t.Context(), offloadtest.Write(1, 0, 1, make([]byte, 512)))
				assert.NoError(t, err)
				assert.Zero(t, response.Status, "namespace 1 is not disturbed")
				if i == 25 {
					doomed.Unplug()
				}
			default:
				assert.NoError(t, r.Close())
			}
		})
		wg.Wait()
		assert.Zero(t, doomed.Stats().Queues+steady.Stats().Queues)
	})
}

// The target's own queue may be the first to time out, while the provider still
// takes the drive for sound.
func TestWaitingWriteOfAFailedDriveMayBeRetried(t *testing.T) {
	simulate(t, target.Config{SRQ: offload.SRQConfig{QueueDepth: 2}}, func(t *testing.T, r *rig) {
		_, io := r.host(alice).Connect()
		r.disk.drive.Stall()
		start(t, io, offloadtest.Flush(nvme.AllNamespaces))
		time.Sleep(time.Second)
		write := offloadtest.Write(1, 0, 1, random(1, 512))
		for _, call := range []*offloadtest.Call{start(t, io, write), start(t, io, write)} { // the drive has room for one
			response, err := call.Wait(t.Context())
			require.NoError(t, err)
			assert.NotZero(t, response.Status)
			assert.Equal(t, nvme.Status(response.Status).Code(), nvme.Status(response.Status), "without Do Not Retry")
		}
	})
}
