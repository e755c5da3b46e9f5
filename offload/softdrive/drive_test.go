package softdrive_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	page  = 4096
	size  = 16 * page
	depth = 3
)

// A driver works a queue by hand.
type driver struct {
	*testing.T
	drive      *softdrive.Drive
	queue      offload.BackendConfig
	memory     []byte
	addr       uint64 // of memory
	sent, read int
}

func newDriver(t *testing.T, m softdrive.Medium, others ...softdrive.Namespace) *driver {
	d := &driver{T: t}
	var err error
	d.drive, err = softdrive.New(softdrive.Config{Namespaces: append(others, softdrive.Namespace{ID: 1, Medium: m, Size: size + 100})})
	require.NoError(t, err)
	d.queue, err = d.drive.CreateQueue(depth)
	require.NoError(t, err)
	mem, err := offload.Alloc(size)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, errors.Join(d.queue.Stop(), mem.Close())) })
	d.memory = mem.Bytes()
	d.addr, err = d.queue.MapDMA(mem.Span(0, size))
	require.NoError(t, err)
	return d
}

// command takes PRP entries as offsets into d.memory.
func (d *driver) command(op nvme.Opcode, lba uint64, blocks int, prp1, prp2 uint64) nvme.SQE {
	sqe := nvme.NewSQE(op)
	sqe.SetNSID(1)
	sqe.SetBlocks(lba, blocks)
	sqe.SetPRPs(d.addr+prp1, d.addr+prp2)
	return sqe
}

func (d *driver) submit(sqe nvme.SQE) {
	copy(d.queue.SQ.Bytes()[d.sent%depth*nvme.SQESize:], sqe[:])
	d.sent++
	ring.WordAt(d.queue.SQDoorbell.Bytes()).Store(uint32(d.sent % depth))
	d.queue.Notify()
}

func (d *driver) reap() nvme.Status {
	for {
		if r := ring.LoadResult(d.queue.CQ.Bytes()[d.read%depth*nvme.CQESize:]); r.Phase == (d.read/depth%2 == 0) {
			d.read++
			ring.WordAt(d.queue.CQDoorbell.Bytes()).Store(uint32(d.read % depth))
			d.queue.Notify()
			return nvme.Status(r.Status)
		}
		<-d.queue.Interrupt
	}
}

func (d *driver) do(sqe nvme.SQE) nvme.Status {
	d.submit(sqe)
	return d.reap()
}

func (d *driver) putPRP(at, offset uint64) {
	binary.LittleEndian.PutUint64(d.memory[at:], d.addr+offset)
}

func TestScatteredPRPsOnAFile(t *testing.T) {
	f, err := os.Create(filepath.Join(t.TempDir(), "medium"))
	require.NoError(t, err)
	defer f.Close()
	d := newDriver(t, f)
	var want []byte
	for i, part := range [][2]int{{5*page + 3072, 1024}, {9 * page, page}, {2 * page, page}, {7 * page, 512}} {
		fill := bytes.Repeat([]byte{byte(i + 1)}, part[1])
		copy(d.memory[part[0]:], fill)
		want = append(want, fill...)
	}
	d.putPRP(page-16, 9*page)
	d.putPRP(page-8, 12*page) // chains
	d.putPRP(12*page, 2*page)
	d.putPRP(12*page+8, 7*page)
	require.Zero(t, d.do(d.command(nvme.OpWrite, 0, len(want)/512, 5*page+3072, page-16)))
	got, err := os.ReadFile(f.Name())
	require.NoError(t, err)
	require.Equal(t, want, got)

	require.Equal(t, nvme.StatusReadError, d.do(d.command(nvme.OpRead, 18, 2, 0, 0)), "past the file's end")
}

func TestBadCommands(t *testing.T) {
	d := newDriver(t, softdrive.NewMemory(size))
	d.putPRP(0, page+512)
	otherNamespace, withSGL := d.command(nvme.OpFlush, 0, 1, 0, 0), d.command(nvme.OpRead, 0, 1, 0, 0)
	otherNamespace.SetNSID(2)
	withSGL.SetFlags(nvme.FlagSGL)
	for sqe, want := range map[nvme.SQE]nvme.Status{
		d.command(0x08, 0, 1, 0, 0): nvme.StatusInvalidOpcode,
		otherNamespace:              nvme.StatusInvalidNamespace,
		withSGL:                     nvme.StatusInvalidField,
		d.command(nvme.OpRead, size/512-1, 2, 0, 0):  nvme.StatusLBARange,
		d.command(nvme.OpRead, 0, 1, 2, 0):           nvme.StatusPRPOffset,
		d.command(nvme.OpRead, 0, 16, 0, page+512):   nvme.StatusPRPOffset,
		d.command(nvme.OpRead, 0, 24, 0, 4):          nvme.StatusPRPOffset,
		d.command(nvme.OpRead, 0, 24, 0, 0):          nvme.StatusPRPOffset,
		d.command(nvme.OpRead, 0, 1, size, 0):        nvme.StatusDataTransfer,
		d.command(nvme.OpWrite, 0, 24, 0, 1<<63+512): nvme.StatusDataTransfer,
	} {
		assert.Equal(t, want, d.do(sqe).Code(), "%x", sqe)
	}
}

type brokenSync struct{ *softdrive.Memory }

func (brokenSync) Sync() error { return syscall.EIO }

func TestFlushAndFUAReachTheMedium(t *testing.T) {
	d := newDriver(t, brokenSync{softdrive.NewMemory(size)})
	write := d.command(nvme.OpWrite, 0, 1, 0, 0)
	require.Zero(t, d.do(write))
	write.SetFUA()
	require.Equal(t, nvme.StatusWriteFault, d.do(write))
	require.Equal(t, nvme.StatusWriteFault, d.do(d.command(nvme.OpFlush, 0, 1, 0, 0)))
}

// syncFailsOnce is like a file on Linux, which reports lost writes only once.
type syncFailsOnce struct {
	*softdrive.Memory
	reported bool
}

func (m *syncFailsOnce) Sync() error {
	if m.reported {
		return nil
	}
	m.reported = true
	return syscall.EIO
}

func TestRetriedFlushDoesNotHideLostWrites(t *testing.T) {
	d := newDriver(t, &syncFailsOnce{Memory: softdrive.NewMemory(size)})
	for range 2 {
		require.Equal(t, nvme.StatusWriteFault, d.do(d.command(nvme.OpFlush, 0, 1, 0, 0)))
	}
	require.Zero(t, d.do(d.command(nvme.OpRead, 0, 1, 0, 0)))
}

func TestFullCQAndStallHoldCommands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDriver(t, softdrive.NewMemory(size))
		flushes := func() uint64 {
			synctest.Wait()
			return d.drive.Stats().Flushes
		}
		for _, want := range []uint64{1, 2, 2} {
			d.submit(d.command(nvme.OpFlush, 0, 1, 0, 0))
			require.Equal(t, want, flushes())
		}
		d.drive.Stall()
		require.Zero(t, d.reap())
		require.EqualValues(t, 2, flushes())
		d.drive.Resume()
		require.EqualValues(t, 3, flushes())
	})
}

func TestClose(t *testing.T) {
	d := newDriver(t, softdrive.NewMemory(size))
	volume, err := d.drive.Volume(1)
	require.NoError(t, err)
	require.Equal(t, offload.Volume{Size: size, BlockSize: 512, PageSize: page}, volume)
	_, err = d.drive.Volume(2)
	require.ErrorIs(t, err, syscall.ENOENT)

	require.NoError(t, errors.Join(d.drive.Close(), d.drive.Close()))
	_, connected := <-d.queue.Interrupt
	require.False(t, connected)
	d.submit(d.command(nvme.OpFlush, 0, 1, 0, 0)) // the rings last until Stop
	_, err = d.drive.CreateQueue(depth)
	require.ErrorIs(t, err, net.ErrClosed)
}

func TestBadConfig(t *testing.T) {
	m := softdrive.NewMemory(size)
	for _, cfg := range []softdrive.Config{
		{PageSize: 5000},
		{Workers: -1},
		{Namespaces: []softdrive.Namespace{{Medium: m, Size: size}}},
		{Namespaces: []softdrive.Namespace{{ID: 1, Size: size}}},
		{Namespaces: []softdrive.Namespace{{ID: 1, Medium: m, Size: 511}}},
		{Namespaces: []softdrive.Namespace{{ID: 1, Medium: m, Size: size, BlockSize: 520}}},
		{Namespaces: []softdrive.Namespace{{ID: 1, Medium: m, Size: size}, {ID: 1, Medium: m, Size: size}}},
	} {
		_, err := softdrive.New(cfg)
		assert.ErrorIs(t, err, syscall.EINVAL, "%+v", cfg)
	}
}

func TestSmallReadsFromAFileDoNotAllocate(t *testing.T) {
	f, err := os.Create(filepath.Join(t.TempDir(), "medium"))
	require.NoError(t, err)
	defer f.Close()
	want := bytes.Repeat([]byte("data"), page/4)
	_, err = f.WriteAt(want, page)
	require.NoError(t, err)
	d := newDriver(t, f)
	var status nvme.Status
	require.Zero(t, testing.AllocsPerRun(100, func() { status |= d.do(d.command(nvme.OpRead, page/512, page/512, 0, 0)) }))
	require.Zero(t, status)
	require.Equal(t, want, d.memory[:page])
}

func TestReadFromMemoryCompletesAtTheDoorbell(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDriver(t, softdrive.NewMemory(size))
		synctest.Wait() // a worker that is still awake may take the command first
		d.submit(d.command(nvme.OpRead, 0, 8, 0, 0))
		require.True(t, ring.LoadResult(d.queue.CQ.Bytes()).Phase)
		synctest.Wait()
		require.Empty(t, d.queue.Interrupt, "only a worker interrupts")
	})
}

func TestOpen(t *testing.T) {
	t.Chdir(t.TempDir())
	_, err := softdrive.Open("disk", softdrive.Config{})
	require.ErrorIs(t, err, os.ErrNotExist)
	require.NoError(t, os.WriteFile("disk", make([]byte, 511), 0o600))
	_, err = softdrive.Open("disk", softdrive.Config{})
	require.ErrorIs(t, err, syscall.EINVAL)

	require.NoError(t, os.Truncate("disk", 1025))
	other := softdrive.Namespace{ID: 5, Medium: softdrive.NewMemory(512), Size: 512}
	d, err := softdrive.Open("disk", softdrive.Config{Namespaces: []softdrive.Namespace{other}})
	require.NoError(t, err)
	ids, _ := d.Namespaces()
	assert.Equal(t, []uint32{1, 5}, ids)
	v, err := d.Volume(1)
	require.NoError(t, err)
	path, _ := filepath.Abs("disk")
	assert.Equal(t, offload.Volume{Size: 1024, BlockSize: 512, PageSize: page, Identity: path}, v)
	assert.NoError(t, errors.Join(d.Close(), d.Close()))
}
