package target_test

import (
	"bytes"
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// A thinDisk is a disk that can deallocate, as namespace 1 of its drive.
type thinDisk struct {
	*disk
	freed []int64 // the length of each deallocation; guarded by mu
}

// newThinDisk returns a disk that keeps at most its first diskSize bytes.
func newThinDisk(t *testing.T, size int64) *thinDisk {
	d := &thinDisk{disk: &disk{Memory: softdrive.NewMemory(min(size, diskSize))}}
	var err error
	d.drive, err = softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{{ID: 1, Medium: d, Size: size}}})
	require.NoError(t, err)
	return d
}

func (d *thinDisk) Deallocate(off, n int64) error {
	_, _ = d.WriteAt(make([]byte, min(n, diskSize)), off)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.freed = append(d.freed, n)
	return nil
}

func discard(nsid uint32, ranges ...nvme.Range) offloadtest.Request {
	sqe, data := nvme.Discard(nsid, ranges...)
	return offloadtest.Request{SQE: sqe, Data: data}
}

func writeZeroes(nsid uint32, lba uint64, blocks int) offloadtest.Request {
	r := offloadtest.Write(nsid, lba, blocks, nil)
	r.SQE[0] = byte(nvme.OpWriteZeroes)
	return r
}

func TestDiscardAndWriteZeroes(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v := a.add(1, target.SubsystemConfig{})
		_, io := a.host(alice, v.NQN()).Connect()
		want := random(1, 32*512)
		require.Zero(t, io.Run(offloadtest.Write(1, 0, 32, want)))

		const last = diskSize/512 - 1
		hint, short := discard(1, nvme.Range{Blocks: 8}), discard(1, nvme.Range{Blocks: 8}, nvme.Range{})
		hint.SQE[44], short.Data = 3, short.Data[:16]
		for name, c := range map[string]struct {
			request offloadtest.Request
			status  nvme.Status
		}{
			"only a hint":         {hint, 0},
			"no blocks":           {discard(1, nvme.Range{LBA: 1}), 0},
			"short list":          {short, nvme.StatusSGLLength},
			"one range too far":   {discard(1, nvme.Range{Blocks: 8}, nvme.Range{LBA: last, Blocks: 2}), nvme.StatusLBARange},
			"wrapping":            {discard(1, nvme.Range{LBA: 1<<64 - 1, Blocks: 2}), nvme.StatusLBARange},
			"zeroes past the end": {writeZeroes(1, 0, last+2), nvme.StatusLBARange},
			"all namespaces":      {writeZeroes(nvme.AllNamespaces, 0, 1), nvme.StatusInvalidNamespace},
		} {
			assert.Equal(t, c.status, io.Run(c.request), name)
		}
		assert.Empty(t, v.freed)

		padded, forced := discard(1, nvme.Range{LBA: 9, Blocks: 1}), writeZeroes(1, 20, 3)
		padded.Data, padded.SGL = append(padded.Data, random(2, 4096-16)...), offloadtest.InCapsule
		(*nvme.SQE)(&forced.SQE).SetFUA()
		for _, r := range []offloadtest.Request{discard(1, nvme.Range{LBA: 1, Blocks: 2}, nvme.Range{LBA: 5, Blocks: 1}), padded, forced} {
			require.Zero(t, io.Run(r))
		}
		for _, lba := range []int{1, 2, 5, 9, 20, 21, 22} {
			clear(want[lba*512:][:512])
		}
		assert.True(t, bytes.Equal(want, v.bytes(len(want))))
		assert.Equal(t, 1, v.synced())
	})
}

func TestOptionalCommandsAreAnnouncedIfAllDrivesHaveThem(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		announced := func(admin rdmatest.Queue) []uint32 {
			effects := getLog(admin, nvme.GetLog{ID: nvme.LogEffects, Len: 4096})
			return []uint32{
				uint32(nvme.ParseController(identify(admin, nvme.CNSController, 0)).ONCS),
				uint32(effects[1024+4*8]), uint32(effects[1024+4*9]),
				binary.LittleEndian.Uint32(identify(admin, 6, 0)[4:]), // DMRSL
			}
		}
		v, thick := a.add(1, target.SubsystemConfig{}), newDisk(t)
		admin, early := a.host(alice, v.NQN()).Connect()
		assert.Equal(t, []uint32{0xc, 3, 3, 1 << 21}, announced(admin))
		require.NoError(t, v.AddNamespace(target.Namespace{ID: 2, Drive: thick.drive, DriveID: driveID}))
		admin, late := a.host(bob, v.NQN()).Connect()
		assert.Equal(t, []uint32{0, 0, 0, 0}, announced(admin))
		assert.Equal(t, nvme.StatusInvalidOpcode, late.Run(writeZeroes(2, 0, 1)))

		// The first host goes by what it was told.
		want := random(1, diskSize)
		_, _ = thick.WriteAt(want, 0)
		assert.Zero(t, early.Run(discard(2, nvme.Range{Blocks: 1})))
		assert.Zero(t, early.Run(writeZeroes(2, 3, 600)))
		clear(want[3*512 : 603*512])
		assert.True(t, bytes.Equal(want, thick.bytes(diskSize)))
	})
}

func TestLongDiscardDoesNotFailTheDrive(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v, large := a.add(1, target.SubsystemConfig{}), newThinDisk(t, 1<<30+512)
		require.NoError(t, v.AddNamespace(target.Namespace{ID: 2, Drive: large.drive}))
		_, io := a.host(alice, v.NQN()).Connect()
		large.set(timeout/2, nil)
		assert.Zero(t, io.Run(discard(2, nvme.Range{Blocks: 1<<21 + 1})))
		assert.Equal(t, []int64{256 << 20, 256 << 20, 256 << 20, 256 << 20, 512}, large.freed)
	})
}

// A host gives up on a command that the drive still has, and sends another for the
// same block. The two take different queues of the drive, but the second must win.
func TestAbandonedCommandCannotFollowANewerOne(t *testing.T) {
	data := random(1, 512)
	write, zeros := offloadtest.Write(1, 0, 1, data), make([]byte, 512)
	for name, c := range map[string]struct {
		first, second offloadtest.Request
		want          []byte
	}{
		"discard, write": {discard(1, nvme.Range{Blocks: 1}), write, data},
		"zeroes, write":  {writeZeroes(1, 0, 1), write, data},
		"write, zeroes":  {write, writeZeroes(1, 0, 1), zeros},
		"write, discard": {write, discard(1, nvme.Range{Blocks: 1}), zeros},
	} {
		for _, reconnect := range []bool{false, true} {
			simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
				v := a.add(1, target.SubsystemConfig{})
				h := a.host(alice, v.NQN())
				_, next := h.Connect() // another path
				_, io := h.Connect()
				v.set(10*time.Second, nil)
				require.False(t, ended(start(t, io, c.first)))
				v.set(0, nil)
				io.Close()
				if synctest.Wait(); reconnect {
					_, next = h.Connect()
				}
				require.Zero(t, next.Run(c.second))
				time.Sleep(time.Minute)
				assert.Equal(t, c.want, v.bytes(512), name)

				before := a.Stats().SoftwareCommands
				works(t, next, 1)
				assert.Equal(t, before, a.Stats().SoftwareCommands, "offload has resumed")
			})
		}
	}
}
