package target_test

import (
	"context"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// Linux deletes a controller, with its disks, if a reconnection fails with Do Not Retry,
// and a disk if its namespace is missing. A condition that passes must cause neither.

func TestShortageAfterAuthentication(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		secrets := newVault()
		v := a.add(1, target.SubsystemConfig{Credentials: secrets.lookup})
		require.NoError(t, v.AddNamespace(target.Namespace{ID: 2, Drive: &busyDrive{newDisk(t).drive, syscall.EBUSY}}))
		admin := asked(t, a.host(alice, v.NQN()), 0, nvme.DynamicController)
		var last offloadtest.Request
		client := inband.Client{
			Association: fabrics.Association{Host: alice, Subsystem: v.NQN()},
			Credentials: secrets.lookup,
			Do: func(_ context.Context, sqe nvme.SQE, data []byte) error {
				last = offloadtest.Request{SQE: sqe, Data: data}
				if status := fullStatus(t, admin, last); status != 0 {
					return status
				}
				return nil
			},
		}
		_, err := client.Authenticate(t.Context())
		require.ErrorIs(t, err, offload.Status(nvme.StatusOperationDenied))
		assert.Len(t, a.events(target.HostRefused), 1)

		// Linux retries the command at once, and would wait a minute on a closed queue.
		for range 5 {
			assert.EqualValues(t, nvme.StatusOperationDenied, fullStatus(t, admin, last))
		}
		assert.EqualValues(t, nvme.StatusOperationDenied, fullStatus(t, admin, offloadtest.Request{SQE: nvme.PropertyGet(nvme.PropCAP)}))
		time.Sleep(time.Second)
		assert.True(t, ended(admin))
	})
}

func TestConnectToLostControllerMayBeRetried(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		h := a.host(alice, a.add(1, target.SubsystemConfig{}).NQN())
		admin, id := h.Admin()
		io := h.DialFor(id, 1)
		admin.Close()
		synctest.Wait()
		fields, data := h.Fields(1, id)
		assert.EqualValues(t, nvme.StatusConnectParameters, fullStatus(t, io, offloadtest.Request{SQE: fields.SQE(), Data: data.Marshal()}))
	})
}

// A server that restarts must not say that the subsystem is gone.
func TestConnectWhileServerCloses(t *testing.T) {
	for range 10 {
		simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
			h := a.host(alice, a.add(1, target.SubsystemConfig{}).NQN())
			fields, data := h.Fields(0, nvme.DynamicController)
			var queues []rdmatest.Queue
			for range 30 {
				queues = append(queues, h.Dial(0))
			}
			var calls []*offloadtest.Call
			for _, q := range queues {
				calls = append(calls, start(t, q, offloadtest.Request{SQE: fields.SQE(), Data: data.Marshal()}))
			}
			<-calls[0].Done()
			require.NoError(t, a.Close())
			for _, call := range calls {
				r, _ := call.Wait(t.Context()) // most get no response
				require.Zero(t, nvme.Status(r.Status)&nvme.DNR, "%v", r.Status)
			}
		})
	}
}

func TestShortagesKeepNamespaces(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v, d := a.add(1, target.SubsystemConfig{}), &busyDrive{Drive: newDisk(t).drive}
		require.NoError(t, v.AddNamespace(target.Namespace{ID: 2, Drive: d}))
		for _, d.err = range []error{syscall.EBUSY, syscall.ENOMEM, syscall.ENOSPC, syscall.EAGAIN, syscall.EMFILE, syscall.ENFILE} {
			_, err := a.fabric.Connect(t.Context(), v.Entries()[0], fabrics.HostFor(alice))
			require.ErrorIs(t, err, offload.Status(nvme.StatusConnectBusy), "%v", d.err)
			a.requireIdle()
		}
		assert.Empty(t, a.events(target.NamespaceFailed))
	})
}

// A slowDrive takes its time to create and to delete a queue.
type slowDrive struct {
	*softdrive.Drive
	create, stop time.Duration
}

func (d slowDrive) CreateQueue(depth int) (offload.BackendConfig, error) {
	time.Sleep(d.create)
	cfg, err := d.Drive.CreateQueue(depth)
	stop := cfg.Stop
	cfg.Stop = func() error {
		time.Sleep(d.stop)
		return stop()
	}
	return cfg, err
}

// Namespace 2 takes the queues of its drive with it, just before namespace 4 needs them.
func TestRemovalAtTheFirstHostKeepsOtherNamespaces(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v, shared := a.add(1, target.SubsystemConfig{}), slowDrive{Drive: newDisk(t).drive, stop: 2 * time.Second}
		for _, ns := range []target.Namespace{
			{ID: 2, Drive: shared}, {ID: 3, Drive: slowDrive{Drive: newDisk(t).drive, create: time.Second}}, {ID: 4, Drive: shared, DriveID: driveID},
		} {
			require.NoError(t, v.AddNamespace(ns))
		}
		time.AfterFunc(time.Second/2, func() { assert.NoError(t, v.RemoveNamespace(t.Context(), 2)) })
		_, io := a.host(alice, v.NQN()).Connect()
		require.Empty(t, a.events(target.NamespaceFailed))
		works(t, io, 4)
	})
}
