package netmon

import (
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestSpoiltTableIsReadAgain(t *testing.T) {
	for spoilt, want := range map[uint32]uint32{0: 1, 2: 3, 2 * maxReads: maxReads} {
		var reads uint32
		messages, err := readWhole(func() ([]byte, error) {
			reads++
			h := unix.NlMsghdr{Len: unix.NLMSG_HDRLEN, Type: unix.NLMSG_DONE, Seq: reads}
			if reads <= spoilt {
				h.Flags = unix.NLM_F_DUMP_INTR
			}
			return binary.Append(nil, binary.NativeEndian, h)
		})
		require.NoError(t, err)
		require.Len(t, messages, 1)
		assert.Equal(t, want, messages[0].Header.Seq)
	}
}
