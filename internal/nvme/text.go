package nvme

import (
	"bytes"
	"strings"
)

// FitsASCII reports whether an ASCII field of size bytes carries s as it is.
func FitsASCII(s string, size int) bool {
	return len(s) <= size && !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

// PutASCII fills an ASCII field with s, cut to fit and padded with spaces
// (§1.4.2). A byte that is not printable ASCII becomes a question mark.
func PutASCII(field []byte, s string) {
	n := copy(field, s)
	for i, c := range field[:n] {
		if c < ' ' || c > '~' {
			field[i] = '?'
		}
	}
	for n < len(field) {
		n += copy(field[n:], spaces)
	}
}

var spaces = bytes.Repeat([]byte{' '}, 256)

// ASCII returns the text of an ASCII field without its padding. A byte that is
// not printable ASCII becomes a question mark.
func ASCII(field []byte) string {
	s := Text(field)
	b := make([]byte, len(s))
	PutASCII(b, s)
	return string(b)
}

// Text returns a text field up to its first zero byte, without the spaces that
// some peers pad with instead. The result is not checked.
func Text(field []byte) string {
	field, _, _ = bytes.Cut(field, []byte{0})
	return string(bytes.Trim(field, " "))
}
