package offload

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

func TestDataOvertakesResponsesWithinItsBound(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var b sendBatch
	var overtakes int
	for range 200 {
		sizes := make([]uint32, random.IntN(40)) // 0 for a command that returns no data
		for i := range sizes {
			if random.IntN(4) > 0 {
				sizes[i] = 512 << random.IntN(10)
				b.addData(verbs.SendWR{ID: uint64(i), Op: verbs.Write, Len: sizes[i]})
			}
			b.add(verbs.SendWR{ID: uint64(i), Op: verbs.Send})
		}
		sent, responses := make([]uint32, len(sizes)), 0
		for _, wr := range b.take() {
			if wr.Op == verbs.Write {
				sent[wr.ID] += wr.Len
				continue
			}
			require.EqualValues(t, responses, wr.ID, "responses keep their order")
			require.Equal(t, sizes[wr.ID], sent[wr.ID], "a response follows its data")
			responses++
			var ahead uint32
			for _, n := range sent[responses:] {
				ahead += n
			}
			require.LessOrEqual(t, ahead, uint32(maxDataAhead))
			if ahead > 0 {
				overtakes++
			}
		}
		require.Equal(t, len(sizes), responses)
	}
	require.Positive(t, overtakes)
}
