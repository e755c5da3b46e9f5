package textfile_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/textfile"
)

func TestDecode(t *testing.T) {
	for _, saved := range []string{
		"a\né\n", "\ufeffa\r\né\r\n", "a\ré\r",
		"\xff\xfea\x00\r\x00\n\x00\xe9\x00\n\x00", "\xfe\xff\x00a\x00\n\x00\xe9\x00\n",
	} {
		assert.Equal(t, "a\né\n", textfile.Decode([]byte(saved)), "%q", saved)
	}
	assert.Equal(t, "\xe9", textfile.Decode([]byte("\xe9")), "a reader can tell that it is not UTF-8")
	assert.Equal(t, "a\ufffd", textfile.Decode([]byte("\xff\xfea\x00b")), "a cut shows")
	assert.Empty(t, textfile.Decode(nil))
}

func TestRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	_, err := textfile.Read(path, 4)
	assert.ErrorIs(t, err, fs.ErrNotExist)
	require.NoError(t, os.WriteFile(path, []byte("four"), 0o600))
	b, err := textfile.Read(path, 4)
	require.NoError(t, err)
	assert.Equal(t, "four", string(b))
	_, err = textfile.Read(path, 3)
	assert.ErrorIs(t, err, textfile.ErrTooLarge)
}
