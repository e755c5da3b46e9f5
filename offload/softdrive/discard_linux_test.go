package softdrive_test

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// Block devices are tested in internal/interop/target.
func TestHolesInAFile(t *testing.T) {
	path, want := filepath.Join(t.TempDir(), "medium"), bytes.Repeat([]byte{0xa5}, size)
	require.NoError(t, os.WriteFile(path, want, 0o600))
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	require.NoError(t, err)
	defer f.Close()
	allocated := func() int64 {
		var st syscall.Stat_t
		require.NoError(t, syscall.Stat(path, &st))
		return st.Blocks * 512
	}
	d, before := newDriver(t, f), allocated()
	discard := func(ranges ...nvme.Range) nvme.Status {
		sqe, data := nvme.Discard(1, ranges...)
		sqe.SetPRPs(d.addr+page-16, d.addr+3*page) // the list is in two pieces
		copy(d.memory[3*page:], data[copy(d.memory[page-16:page], data):])
		return d.do(sqe).Code()
	}

	require.True(t, d.drive.CanWriteZeroes(1))
	assert.False(t, d.drive.CanWriteZeroes(2) || d.drive.CanDiscard(2))
	require.Zero(t, d.do(d.command(nvme.OpWriteZeroes, 1, 2, 0, 0)))
	clear(want[512 : 3*512])
	assert.Equal(t, nvme.StatusLBARange, d.do(d.command(nvme.OpWriteZeroes, size/512-1, 2, 0, 0)).Code())
	if d.drive.CanDiscard(1) {
		assert.Equal(t, nvme.StatusLBARange, discard(nvme.Range{LBA: 8, Blocks: 8}, nvme.Range{LBA: size / 512, Blocks: 1}))
		require.Zero(t, discard(nvme.Range{LBA: 32, Blocks: 16}, nvme.Range{LBA: 120, Blocks: 8}))
		clear(want[4*page : 6*page])
		clear(want[15*page:])
		assert.Less(t, allocated(), before)
	} else { // the file system of the temporary directory has no holes
		assert.Equal(t, nvme.StatusInvalidOpcode, discard(nvme.Range{Blocks: 8}))
	}
	got, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.True(t, bytes.Equal(want, got))
}
