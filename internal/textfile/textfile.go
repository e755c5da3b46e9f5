// Package textfile reads small text files as editors and shells save them.
package textfile

import (
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns b as text with "\n" line ends and without its byte order mark. The
// mark tells UTF-16 from UTF-8, and text without one is left in its encoding.
func Decode(b []byte) string {
	text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), b) // bad UTF-16 gives U+FFFD, not an error
	return lineEnds.Replace(string(text))
}
