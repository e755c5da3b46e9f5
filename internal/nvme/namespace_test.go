package nvme

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestNamespaceRoundTrip(t *testing.T) {
	want := Namespace{Blocks: 1 << 40, BlockSize: 4096, MetadataSize: 8, Shared: true, NGUID: [16]byte{1, 15: 2}, EUI64: [8]byte{3, 7: 4}}
	assert.Equal(t, want, ParseNamespace((*[IdentifySize]byte)(want.Marshal())))
}

func TestNamespaceFormatInUse(t *testing.T) {
	var b [IdentifySize]byte
	b[26] = 1<<5 | 2
	b[128+4*2+2], b[128+4*18+2] = 9, 12
	assert.Equal(t, 512, ParseNamespace(&b).BlockSize, "the high bits of the index count only above 16 formats")
	b[25] = 31
	assert.Equal(t, 4096, ParseNamespace(&b).BlockSize)
	b[128+4*18+2] = 200
	assert.Zero(t, ParseNamespace(&b).BlockSize)
}

func TestNamespaceListIsCutToFit(t *testing.T) {
	ids := make([]uint32, NamespaceListLen+1)
	for i := range ids {
		ids[i] = uint32(i + 1)
	}
	assert.Equal(t, ids[:3], ParseNamespaceList((*[IdentifySize]byte)(MarshalNamespaceList(ids[:3]))))
	assert.Equal(t, ids[:NamespaceListLen], ParseNamespaceList((*[IdentifySize]byte)(MarshalNamespaceList(ids))))
}
