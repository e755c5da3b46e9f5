// Package textfile reads small text files as editors and shells save them.
package textfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ErrTooLarge is wrapped by the error of [Read] for a file that is over its limit.
var ErrTooLarge = errors.New("too large")

// Read returns the content of a file, which may be a pipe, of at most limit bytes.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	b, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(b) > limit {
		return nil, fmt.Errorf("%w: it is over the limit of %d bytes", ErrTooLarge, limit)
	}
	return b, err
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns b as text with "\n" line ends and without its byte order mark. The
// mark tells UTF-16 from UTF-8, and text without one is left in its encoding.
func Decode(b []byte) string {
	text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), b) // bad UTF-16 gives U+FFFD, not an error
	return lineEnds.Replace(string(text))
}
