package target_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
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

// An older Linux host names no controller in its requests. After a restart of the
// server it reconnects all its controllers at once, each as it does here. If one of them
// stalls for too long, that one is not offloaded, but it must not shift all the others.
func TestOlderHostReconnectsAllAtOnce(t *testing.T) {
	const volumes, queues = 20, 4
	for stall, offloaded := range map[time.Duration]int{0: volumes, 2950 * time.Millisecond: volumes - 1} {
		simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
			var wg sync.WaitGroup
			var stalled atomic.Bool
			for i := range volumes {
				h := a.host(alice, a.add(i, target.SubsystemConfig{}).NQN())
				h.KeepAlive = 5 * time.Second // less than the last one waits
				wg.Go(func() {
					admin, id := h.Admin()
					admin.Must(nvme.SetFeature(nvme.FeatureQueues, (queues-1)*0x10001), nil)
					if !stalled.Swap(true) {
						time.Sleep(stall)
					}
					var dialed []rdmatest.Queue
					for qid := range uint16(queues) {
						time.Sleep(100 * time.Millisecond)
						dialed = append(dialed, h.Dial(qid+1))
					}
					for i, q := range dialed {
						fields, data := h.Fields(uint16(i+1), id)
						q.Must(fields.SQE(), data.Marshal())
						works(t, q, 1)
					}
				})
			}
			wg.Wait()
			assert.EqualValues(t, offloaded*queues, a.Stats().Offload.Writes, "after a stall of %v", stall)
		})
	}
}

func TestQueueOnAnotherSubsystemsSRQ(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		_, err := a.fabric.Dial(t.Context(), a.port.Addr, rdmatest.Request(1, 32))
		reject, ok := errors.AsType[*offloadtest.RejectError](err)
		require.True(t, ok, "%v", err)
		assert.Equal(t, []byte{0, 0, 9, 0}, reject.PrivateData, "invalid controller ID")

		mine, other := a.add(1, target.SubsystemConfig{}), a.add(2, target.SubsystemConfig{})
		h := a.host(alice, mine.NQN())
		_, id := h.Admin()
		_, otherID := a.host(alice, other.NQN()).Admin()

		// A host that contradicts itself is refused.
		for _, ids := range [][2]uint16{{otherID, id}, {id, otherID}, {otherID, otherID}} {
			fields, data := h.Fields(1, ids[1])
			field, status := h.DialFor(ids[0], 1).Try(fields.SQE(), data.Marshal())
			assert.Equal(t, nvme.StatusConnectParameters, status)
			assert.EqualValues(t, nvme.ConnectFieldControllerID, field)
		}

		// A wrong inference costs speed only, and outlasts the other subsystem.
		io := h.IO(id, 1)
		works(t, io, 1)
		assert.Zero(t, other.drive.Stats().Writes)
		require.NoError(t, a.RemoveSubsystem(t.Context(), other.NQN()))
		works(t, io, 1)
		assert.EqualValues(t, 4, a.Stats().SoftwareCommands)
	})
}

// Hosts of both kinds connect in any order and send any I/O, while subsystems come and
// go. Every subsystem numbers its namespaces from 1. Each command must have exactly
// its effect on a model of its own subsystem, and no disk may differ from its model.
func TestNoCommandCrossesSubsystems(t *testing.T) {
	var total target.Stats
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
				w := &world{array: a, rng: rand.New(rand.NewPCG(seed, 20))}
				for range 600 {
					w.step()
				}
				for _, m := range w.all {
					for i, d := range m.disks {
						require.True(t, bytes.Equal(m.data[i], d.bytes(modelSize)), "namespace %d of %s", i+1, m.NQN())
					}
				}
				total.SoftwareCommands += w.misplaced
				total.Offload.Writes += a.Stats().Offload.Writes
			})
		})
	}
	assert.Greater(t, total.SoftwareCommands, uint64(20), "reads and writes of queues on the wrong SRQ")
	assert.Greater(t, total.Offload.Writes, uint64(20))
}

const modelSize = 16 * 512

// A model is what a subsystem's namespaces must hold.
type model struct {
	*target.Subsystem
	disks []*thinDisk
	data  [][]byte
}

// An association is a controller and its I/O queues.
type association struct {
	rdmatest.Host
	model  *model
	admin  rdmatest.Queue
	id     uint16
	queues []rdmatest.Queue
}

type world struct {
	*array
	rng          *rand.Rand
	all          []*model
	slots        [6]*model
	associations []*association
	misplaced    uint64
}

func (w *world) step() {
	slot, choice := w.rng.IntN(len(w.slots)), w.rng.IntN(100)
	switch m := w.slots[slot]; {
	case m == nil:
		w.addModel(slot)
	case choice < 2:
		require.NoError(w.t, w.RemoveSubsystem(w.t.Context(), m.NQN()))
		w.slots[slot] = nil
		w.associations = slices.DeleteFunc(w.associations, func(as *association) bool { return as.model == m })
	case choice < 10 || len(w.associations) == 0:
		as := &association{Host: w.host(alice, m.NQN()), model: m}
		as.NamesController = w.rng.IntN(2) == 0
		as.admin, as.id = as.Admin()
		w.associations = append(w.associations, as)
	default:
		i := w.rng.IntN(len(w.associations))
		switch as := w.associations[i]; {
		case choice < 14:
			as.admin.Close()
			synctest.Wait()
			w.associations = slices.Delete(w.associations, i, i+1)
		case len(as.queues) == 0 || choice < 20 && len(as.queues) < 4:
			as.queues = append(as.queues, as.IO(as.id, uint16(len(as.queues)+1)))
		default:
			w.command(as.queues[w.rng.IntN(len(as.queues))], as.model)
		}
	}
}

func (w *world) addModel(slot int) {
	m := new(model)
	cfg := target.SubsystemConfig{NQN: volumeNQN(slot), Hosts: []fabrics.NQN{alice}}
	for range 1 + w.rng.IntN(3) {
		d, data := newThinDisk(w.t, modelSize), random(byte(w.rng.Uint32()), modelSize)
		_, _ = d.WriteAt(data, 0)
		m.disks, m.data, cfg.Drives = append(m.disks, d), append(m.data, data), append(cfg.Drives, d.drive)
	}
	var err error
	m.Subsystem, err = w.AddSubsystem(cfg)
	require.NoError(w.t, err)
	w.slots[slot], w.all = m, append(w.all, m)
}

func (w *world) command(q rdmatest.Queue, m *model) {
	nsid, lba, blocks := 1+w.rng.Uint32N(3), w.rng.IntN(13), 1+w.rng.IntN(4)
	data, op := random(byte(w.rng.Uint32()), blocks*512), w.rng.IntN(6)
	request := offloadtest.Read(nsid, uint64(lba), blocks, data)
	switch op {
	case 0, 1:
		request = offloadtest.Write(nsid, uint64(lba), blocks, data)
		request.SGL = []offloadtest.SGL{offloadtest.Keyed, offloadtest.InCapsule}[op]
	case 2:
		request, data = writeZeroes(nsid, uint64(lba), blocks), make([]byte, len(data))
	case 3:
		request, data = discard(nsid, nvme.Range{LBA: uint64(lba), Blocks: uint32(blocks)}), make([]byte, len(data))
	}
	before := w.Stats().SoftwareCommands
	status := q.Run(request)
	if int(nsid) > len(m.data) {
		require.Equal(w.t, nvme.StatusInvalidNamespace, status)
		return
	}
	require.Zero(w.t, status)
	if op != 2 && op != 3 {
		w.misplaced += w.Stats().SoftwareCommands - before
	}
	if want := m.data[nsid-1][lba*512:][:len(data)]; op < 4 {
		copy(want, data)
	} else {
		require.True(w.t, bytes.Equal(want, data), "namespace %d of %s", nsid, m.NQN())
	}
}

// Whatever a host sends, it gets an answer that fits, the disk changes only as the
// successful commands say, and other hosts go on.
func TestRandomCommands(t *testing.T) {
	simulateArray(t, target.ServerConfig{SRQ: offload.SRQConfig{Ops: offload.OpRead}}, func(t *testing.T, a *array) {
		rng := rand.New(rand.NewPCG(1, 2))
		v := a.add(1, target.SubsystemConfig{ANA: active})
		_, other := a.host(bob, v.NQN()).Connect()
		admin, io := a.host(alice, v.NQN()).Connect()
		discovery, _ := a.host(alice, fabrics.DiscoveryNQN).Admin()
		adminOps := []nvme.Opcode{2, 6, 8, 9, 0xa, 0x18}
		known := map[rdmatest.Queue][]nvme.Opcode{admin: adminOps, discovery: adminOps, io: {0, 1, 2, 8, 9}}
		ops := []nvme.Opcode{0, 1, 2, 6, 8, 9, 0xa, 0x18, 0x80}
		want, succeeded := make([]byte, diskSize), make(map[nvme.Opcode]int)
		for i := range 9000 {
			q, op := []rdmatest.Queue{admin, io, io, io, discovery}[i%5], ops[rng.IntN(len(ops))]
			sqe := nvme.NewSQE(op)
			for _, dword := range []int{1, 10, 11, 12, 13, 14} {
				sqe.SetCDW(dword, []uint32{0, 0, 0, 1, 1, 4, rng.Uint32N(16), rng.Uint32(), 0xffffffff}[rng.IntN(9)])
			}
			sent := random(byte(i), []int{0, 4, 512, 1024, 4096}[rng.IntN(5)])
			data := slices.Clone(sent)
			r, err := q.Do(t.Context(), offloadtest.Request{SQE: sqe, Data: data})
			require.NoError(t, err)
			status, what := nvme.Status(r.Status), fmt.Sprintf("command %d: %x", i, sqe)
			require.Equal(t, !slices.Contains(known[q], op), status.Code() == nvme.StatusInvalidOpcode, what)
			if !status.OK() {
				require.NotZero(t, status&nvme.DNR, "%s would fail again, with %v", what, status)
				require.True(t, bytes.Equal(sent, data), "%s failed, but sent data", what)
				continue
			}
			if q != io || op == nvme.OpFlush || op == nvme.OpDatasetManagement {
				continue // random ranges are out of bounds, so no discard succeeds
			}
			succeeded[op]++
			require.EqualValues(t, 1, sqe.NSID(), what)
			lba, n := sqe.Blocks()
			switch blocks := want[lba*512:][:n*512]; op {
			case nvme.OpRead:
				require.True(t, bytes.Equal(blocks, data), what)
			case nvme.OpWrite:
				require.Len(t, data, copy(blocks, data), what)
			default:
				clear(blocks)
			}
		}
		assert.Len(t, succeeded, 3, "%v", succeeded)
		assert.True(t, bytes.Equal(want, v.bytes(diskSize)))
		works(t, other, 1)
	})
}
