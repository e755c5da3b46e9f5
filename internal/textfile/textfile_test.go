package textfile_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/internal/textfile"
)

func TestDecode(t *testing.T) {
	for _, saved := range []string{
		"a\né\n", "\ufeffa\r\né\r\n\x1a", "a\ré\r", "a\r\r\né\n", "\ufeffa\r\n\ufeffé\n",
		"\xff\xfea\x00\r\x00\n\x00\xe9\x00\n\x00", "\xfe\xff\x00a\x00\n\x00\xe9\x00\n", "a\x00\n\x00\xe9\x00\n\x00",
	} {
		assert.Equal(t, "a\né\n", textfile.Decode([]byte(saved)), "%q", saved)
	}
	assert.Empty(t, textfile.Decode(nil))
}
