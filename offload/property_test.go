package offload_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// TestRandomIO runs rounds of concurrent I/O from two hosts to two drives, with
// faults, and compares every read and the media with reference byte arrays.
func TestRandomIO(t *testing.T) {
	for seed, cfg := range []offload.SRQConfig{
		{QueueDepth: 2, MaxIOSize: 8192, PageSize: 4096},
		{QueueDepth: 5, MaxIOSize: 64 << 10, PageSize: 4096},
		{QueueDepth: 16, MaxIOSize: 128 << 10, PageSize: 4096},
		{QueueDepth: 3, MaxIOSize: 4<<20 + 8192, PageSize: 4096}, // PRP lists of three pages
	} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			conform(t, func(r *rig) {
				m := newModel(r, uint64(seed), cfg)
				rounds := 48
				if cfg.MaxIOSize > 1<<20 || !r.simulated {
					rounds = 8
				}
				for i := range rounds {
					m.round([]fault{noFault, unmapping, noFault, timingOut}[i%4])
				}
				for _, v := range m.volumes {
					require.True(r, bytes.Equal(v.reference, v.medium.bytes(0, len(v.reference))))
				}
				stats := m.srq.Stats()
				require.NotZero(r, stats.Reads*stats.Writes*stats.Errors)
				require.Zero(r, stats.Passed)
			})
		})
	}
}

type fault int

const (
	noFault fault = iota
	unmapping
	timingOut
)

type model struct {
	*rig
	rand    *rand.Rand
	noise   []byte
	srq     *offload.SRQ
	links   []link
	volumes []*volume
}

type volume struct {
	offload.Namespace
	reference []byte
	medium    *gatedMedium
	drive     *softdrive.Drive
	backend   *offload.Backend
}

// An operation is a request in flight, with the part of the reference it covers.
type operation struct {
	offloadtest.Request
	call   *offloadtest.Call
	volume *volume
	off    int
}

func newModel(r *rig, seed uint64, cfg offload.SRQConfig) *model {
	cfg.Staging = r.region(3 * cfg.MaxIOSize)
	m := &model{rig: r, rand: rand.New(rand.NewPCG(seed, 0)), noise: pattern(seed, cfg.MaxIOSize+4096), srq: r.srq(cfg)}
	m.links = []link{r.connect(m.srq), r.connect(m.srq)}
	for i, block := range []int{512, 4096} {
		size := cfg.MaxIOSize + 128<<10
		v := &volume{
			Namespace: offload.Namespace{ID: uint32(i + 1), BackendID: backID, BlockSize: block},
			reference: make([]byte, size),
			medium:    newGatedMedium(int64(size)),
		}
		var err error
		v.drive, err = softdrive.New(softdrive.Config{
			Namespaces: []softdrive.Namespace{{ID: backID, Medium: v.medium, Size: int64(size), BlockSize: block}},
		})
		require.NoError(r, err)
		r.Cleanup(v.medium.open)
		m.attach(v, time.Minute)
		m.volumes = append(m.volumes, v)
	}
	return m
}

func (m *model) attach(v *volume, timeout time.Duration) {
	cfg := m.queue(m.srq, v.drive)
	cfg.Timeout = timeout
	var err error
	v.backend, err = m.srq.AddBackend(cfg)
	require.NoError(m, err)
	require.NoError(m, v.backend.Map(v.Namespace))
}

func (m *model) detach(v *volume) {
	require.NoError(m, v.backend.Unmap(v.ID))
	require.NoError(m, m.srq.RemoveBackend(v.backend))
}

func (m *model) round(f fault) {
	victim := m.volumes[m.rand.IntN(len(m.volumes))]
	if f == timingOut {
		m.detach(victim)
		m.attach(victim, 20*time.Millisecond)
		victim.medium.holdNext() // this write lands after its timeout
	}
	var ops []operation
	for _, v := range m.volumes {
		ops = append(ops, m.begin(v)...)
	}
	switch f {
	case unmapping:
		require.NoError(m, victim.backend.Unmap(victim.ID))
	case timingOut:
		require.Same(m, victim.backend, m.event().Backend)
		time.AfterFunc(10*time.Millisecond, victim.medium.open)
		m.detach(victim)
	}
	for _, op := range ops {
		m.finish(op, f != noFault && op.volume == victim)
	}
	switch f {
	case unmapping:
		require.NoError(m, victim.backend.Map(victim.Namespace))
	case timingOut:
		victim.medium.open()
		m.attach(victim, time.Minute)
	}
}

// begin starts operations that cover v without overlapping. The last is a write.
func (m *model) begin(v *volume) (ops []operation) {
	most := m.srq.Config().MaxIOSize / v.BlockSize
	for off := 0; off < len(v.reference); {
		blocks := []int{1, 1 + m.rand.IntN(min(most, 24)), 1 + m.rand.IntN(most), most}[m.rand.IntN(4)]
		blocks = min(blocks, (len(v.reference)-off)/v.BlockSize)
		lba, n := uint64(off/v.BlockSize), blocks*v.BlockSize
		op := operation{volume: v, off: off}
		switch kind := m.rand.IntN(8); {
		case kind < 3 || off+n == len(v.reference):
			op.Request = offloadtest.Write(v.ID, lba, blocks, m.noise[m.rand.IntN(4096):][:n])
			if n <= 4096 && m.rand.IntN(2) == 0 {
				op.SGL = offloadtest.InCapsule
			}
		case kind < 7:
			op.Request = offloadtest.Read(v.ID, lba, blocks, make([]byte, n))
			op.SGL = offloadtest.SGL(m.rand.IntN(2))
		default:
			op.Request = offloadtest.Flush(v.ID)
		}
		op.call = m.links[m.rand.IntN(len(m.links))].start(op.Request)
		ops, off = append(ops, op), off+len(op.Data)
	}
	return ops
}

func (m *model) finish(op operation, mayFail bool) {
	status := nvme.Status(m.wait(op.call).Status)
	want, isWrite := op.volume.reference[op.off:][:len(op.Data)], nvme.Opcode(op.SQE[0]) == nvme.OpWrite
	require.True(m, status == nvme.StatusSuccess || mayFail, "status %v", status)
	switch {
	case status == nvme.StatusSuccess && isWrite:
		copy(want, op.Data)
	case status == nvme.StatusSuccess:
		require.True(m, bytes.Equal(want, op.Data), "read of %d bytes at %d", len(want), op.off)
	case status == nvme.StatusInternal:
		// A fenced write has landed by now, or never will.
		if isWrite && bytes.Equal(op.Data, op.volume.medium.bytes(int64(op.off), len(want))) {
			copy(want, op.Data)
		}
	default:
		require.Equal(m, nvme.StatusInvalidNamespace, status.Code())
	}
}
