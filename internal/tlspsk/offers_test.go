package tlspsk

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzOffers(f *testing.F) {
	const extension = "\x00\x1b\x00\x03abc\x00\x00\x00\x00\x00\x0cNVMe0R01 a b\x00\x00\x00\x00"
	require.Len(f, parseOffers([]byte(extension)), 1)
	f.Add([]byte(extension))
	f.Fuzz(func(t *testing.T, extension []byte) {
		offers := parseOffers(extension)
		require.LessOrEqual(t, len(offers), maxOffers)
		for _, id := range offers {
			require.Contains(t, string(extension), id.String())
		}
	})
}
