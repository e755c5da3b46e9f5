package ring

import (
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

func TestResultLayout(t *testing.T) {
	cqe := make([]byte, nvme.CQESize)
	r := Result{CID: 0x1234, Status: 0x4080, Phase: true}
	r.Store(cqe)
	require.Equal(t, []byte{0x34, 0x12, 0x01, 0x81}, cqe[12:])
	require.Equal(t, r, LoadResult(cqe))
}

func TestBuildPRPs(t *testing.T) {
	const page, data, listAddr = 4096, 0x1000_0000, 0x2000_0000
	require.Zero(t, BuildPRPs(data, page, page, nil, listAddr))
	require.EqualValues(t, data+page, BuildPRPs(data, page+512, page, nil, listAddr))

	for _, c := range []struct {
		pages int
		slots map[int]uint64
	}{
		{3, map[int]uint64{0: data + page, 1: data + 2*page, 2: 0}},
		{513, map[int]uint64{511: data + 512*page, 512: 0}}, // the last slot holds data
		{514, map[int]uint64{510: data + 511*page, 511: listAddr + page, 512: data + 512*page, 513: data + 513*page}},
		{1025, map[int]uint64{1023: listAddr + 2*page, 1025: data + 1024*page}},
	} {
		list := make([]byte, ListSize(c.pages*page, page))
		require.EqualValues(t, listAddr, BuildPRPs(data, c.pages*page, page, list, listAddr))
		for slot, want := range c.slots {
			require.Equal(t, want, binary.LittleEndian.Uint64(list[8*slot:]), "%d pages, slot %d", c.pages, slot)
		}
	}
}

func TestListSizeSuffices(t *testing.T) {
	const page = 4096
	buf := make([]byte, 64<<10)
	for pages := 1; pages <= 2048; pages++ {
		size := ListSize(pages*page, page)
		require.NotPanics(t, func() { BuildPRPs(0, pages*page, page, buf[:size:size], uint64(3*size)) }, "%d pages", pages)
	}
}
