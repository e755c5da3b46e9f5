package target_test

import (
	"net/netip"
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

var (
	active    = map[uint32]fabrics.ANAState{1: fabrics.ANAOptimized}
	twoGroups = map[uint32]fabrics.ANAState{1: fabrics.ANAOptimized, 7: fabrics.ANAInaccessible, 9: fabrics.ANAChange}
)

// fullStatus returns a request's status with its flags.
func fullStatus(t *testing.T, q rdmatest.Queue, r offloadtest.Request) offload.Status {
	response, err := q.Do(t.Context(), r)
	require.NoError(t, err)
	return response.Status
}

func TestANAIdentifyAndLog(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v := a.add(1, target.SubsystemConfig{ANA: twoGroups})
		for _, id := range []uint32{5, 3} {
			require.NoError(t, v.AddNamespace(target.Namespace{ID: id, Drive: v.drive, ANAGroup: 7}))
		}
		admin, _ := a.host(alice, v.NQN()).Admin()
		id := identify(admin, nvme.CNSController, 0)
		assert.EqualValues(t, 0b1011, id[76], "CMIC")
		assert.EqualValues(t, 0b1001, id[93], "OAES")
		assert.Equal(t, []byte{60, 0x5f, 64, 0, 0, 0, 64, 0, 0, 0}, id[342:352], "ANATT, ANACAP, ANAGRPMAX and NANAGRPID")
		assert.Equal(t, id[516:520], id[540:544], "Linux needs an MNAN from 1 to NN")

		accessible, passive := identify(admin, nvme.CNSNamespace, 1), identify(admin, nvme.CNSNamespace, 3)
		assert.Equal(t, []byte{1, 7}, []byte{accessible[92], passive[92]})
		assert.Equal(t, accessible[:16], passive[:16], "size and capacity")
		assert.Equal(t, accessible[:8], accessible[16:24])
		assert.Equal(t, make([]byte, 8), passive[16:24], "NUSE")
		errorRecovery := getFeature(5, 0)
		errorRecovery.SetNSID(3)
		_, status := admin.Try(errorRecovery, nil)
		assert.EqualValues(t, 0x302, status)

		// Group 9 has no namespace, and so no descriptor.
		assert.Equal(t, []byte{8: 2, 16: 1, 20: 1, 32: 1, 48: 1, 52: 7, 56: 2, 68: 3, 84: 3, 88: 5, 99: 0},
			getLog(admin, nvme.GetLog{ID: 0x0c, Len: 100}))
		require.NoError(t, v.SetANAState(t.Context(), 7, fabrics.ANANonOptimized))
		assert.Equal(t, []byte{0: 1, 8: 2, 16: 1, 32: 1, 48: 7, 64: 2, 99: 0},
			getLog(admin, nvme.GetLog{ID: 0x0c, LSP: 1, Len: 100}))
	})
}

func TestANAEvents(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v := a.add(1, target.SubsystemConfig{ANA: active})
		admin, _ := a.host(alice, v.NQN()).Admin()
		admin.Must(nvme.SetFeature(nvme.FeatureEvents, 1<<8|1<<11), nil)
		calls := []*offloadtest.Call{requestEvent(t, admin), requestEvent(t, admin), requestEvent(t, admin)}
		result := func(i int) uint64 { event, _ := finish(t, calls[i]); return event }

		require.NoError(t, v.SetANAState(t.Context(), 1, fabrics.ANAOptimized))
		require.NoError(t, v.AddNamespace(target.Namespace{ID: 2, Drive: v.drive}))
		assert.EqualValues(t, 0x040002, result(0))
		assert.False(t, ended(calls[1]), "no state has changed")
		require.NoError(t, v.SetANAState(t.Context(), 1, fabrics.ANAInaccessible))
		assert.EqualValues(t, 0x0c0302, result(1))

		require.NoError(t, v.SetANAState(t.Context(), 1, fabrics.ANAOptimized))
		getLog(admin, nvme.GetLog{ID: nvme.LogChangedNamespaces, Len: 4})
		getLog(admin, nvme.GetLog{ID: nvme.LogANA, Len: 16, Retain: true})
		assert.False(t, ended(calls[2]), "masked until its own log is read")
		getLog(admin, nvme.GetLog{ID: nvme.LogANA, Len: 16})
		assert.EqualValues(t, 0x0c0302, result(2))
	})
}

func TestPathStatuses(t *testing.T) {
	for _, divert := range []bool{true, false} {
		simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
			if !divert {
				a.WithoutDivert()
			}
			v, other := a.add(1, target.SubsystemConfig{ANA: map[uint32]fabrics.ANAState{1: fabrics.ANAInaccessible, 2: fabrics.ANAOptimized}}), newDisk(t)
			require.NoError(t, v.AddNamespace(target.Namespace{ID: 2, Drive: other.drive, DriveID: driveID, ANAGroup: 2}))
			_, io := a.host(alice, v.NQN()).Connect()
			offloaded := func(nsid uint32) bool {
				before := a.Stats().SoftwareCommands
				works(t, io, nsid)
				return a.Stats().SoftwareCommands == before
			}
			for i, c := range []struct {
				state  fabrics.ANAState
				status offload.Status
			}{
				{fabrics.ANAInaccessible, 0x302}, {fabrics.ANANonOptimized, 0}, {fabrics.ANAChange, 0x303},
				{fabrics.ANAOptimized, 0}, {fabrics.ANAPersistentLoss, 0x301},
			} {
				if i > 0 {
					require.NoError(t, v.SetANAState(t.Context(), 1, c.state))
				}
				before, block := v.drive.Stats(), random(1, 512)
				for _, r := range []offloadtest.Request{
					offloadtest.Write(1, 0, 1, block), offloadtest.Read(1, 0, 1, block), offloadtest.Flush(1),
					writeZeroes(1, 0, 1), discard(1, nvme.Range{Blocks: 1}),
				} {
					assert.Equal(t, c.status, fullStatus(t, io, r), "opcode %d while %v", r.SQE[0], c.state)
				}
				if c.status == 0 {
					assert.True(t, offloaded(1))
				} else {
					assert.Equal(t, before, v.drive.Stats())
				}
				assert.Equal(t, divert || c.status == 0, offloaded(2), "the other group")
			}

			assert.ErrorIs(t, v.SetANAState(t.Context(), 1, fabrics.ANAOptimized), syscall.EINVAL)
			assert.ErrorIs(t, v.SetANAState(t.Context(), 2, "optimised"), syscall.EINVAL)
			assert.ErrorIs(t, v.SetANAState(t.Context(), 3, fabrics.ANAOptimized), syscall.ENOENT)
			assert.ErrorIs(t, v.AddNamespace(target.Namespace{ID: 3, Drive: v.drive, ANAGroup: 3}), syscall.EINVAL)
			require.NoError(t, v.RemoveNamespace(t.Context(), 1))
			assert.Equal(t, nvme.StatusInvalidNamespace, io.Run(offloadtest.Flush(1)))
		})
	}
}

func TestActiveAndPassiveTargets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fabric, d := offloadtest.NewFabric(), newThinDisk(t, diskSize)
		var targets []*target.Target
		var admins, queues []rdmatest.Queue
		for i, state := range []fabrics.ANAState{fabrics.ANAOptimized, fabrics.ANAInaccessible} {
			first := uint16(1 + 100*i)
			tgt, err := target.New(openDevice(t, fabric), target.Config{
				NQN: subsystem, AnyHost: true, Drives: []target.Drive{d.drive}, ANA: map[uint32]fabrics.ANAState{1: state},
				MinControllerID: first, MaxControllerID: first + 99, MaxKeepAlive: rdmatest.KeepAlive, SRQ: offload.SRQConfig{QueueDepth: 2},
			})
			require.NoError(t, err)
			defer tgt.Close()
			entry, err := tgt.Listen(netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), 4420+first))
			require.NoError(t, err)
			admin, io := rdmatest.Host{T: t, Fabric: fabric, Addr: entry.Addr, Identity: fabrics.HostFor(alice), Subsystem: subsystem}.Connect()
			assert.Equal(t, []uint16{first, first}, []uint16{entry.PortID, nvme.ParseController(identify(admin, nvme.CNSController, 0)).CNTLID})
			targets, admins, queues = append(targets, tgt), append(admins, admin), append(queues, io)
		}
		assert.Equal(t, identify(admins[0], nvme.CNSNamespaceDescriptors, 1), identify(admins[1], nvme.CNSNamespaceDescriptors, 1))

		// The drive has room for one write, and the other waits in the provider.
		d.set(5*time.Second, nil)
		old := random(1, 512)
		atDrive, waiting := start(t, queues[0], offloadtest.Write(1, 0, 1, old)), start(t, queues[0], offloadtest.Write(1, 0, 1, random(2, 512)))
		require.False(t, ended(atDrive))
		d.set(0, nil)
		require.NoError(t, targets[0].SetANAState(t.Context(), 1, fabrics.ANAInaccessible))
		assert.Equal(t, old, d.bytes(512), "nothing is left in flight")
		assert.Equal(t, 1, d.synced())
		_, status := finish(t, waiting)
		assert.Equal(t, nvme.StatusANAInaccessible, status)

		require.NoError(t, targets[1].SetANAState(t.Context(), 1, fabrics.ANAOptimized))
		works(t, queues[1], 1)

		d.drive.Unplug()
		synctest.Wait()
		assert.EqualValues(t, 0x302, fullStatus(t, queues[1], offloadtest.Flush(1)), "a failed drive sends the host to another path")
	})
}

// A host that reconnects sends its I/O before it has seen that the namespace is gone.
func TestFailedDriveStaysAFaultOfThePath(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v := a.add(1, target.SubsystemConfig{ANA: active})
		v.drive.Unplug()
		for range 2 {
			admin, io := a.host(alice, v.NQN()).Connect()
			assert.EqualValues(t, nvme.StatusANAInaccessible, fullStatus(t, io, offloadtest.Flush(1)))
			admin.Close()
			a.requireIdle()
		}
	})
}

// Hosts have usually left a path by the time that its owner fails over.
func TestFailoverReportsTheFlushOfAnIdlePath(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v := a.add(1, target.SubsystemConfig{ANA: active})
		admin, io := a.host(alice, v.NQN()).Connect()
		works(t, io, 1)
		v.set(0, syscall.EIO)
		admin.Close()
		a.requireIdle()
		assert.ErrorIs(t, v.SetANAState(t.Context(), 1, fabrics.ANAInaccessible), nvme.StatusWriteFault)
		assert.NoError(t, v.SetANAState(t.Context(), 1, fabrics.ANAInaccessible), "the owner has been told")
	})
}
