// Package textfile reads small text files however an editor or a shell saved them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

// Decode returns b as UTF-8 with "\n" line ends. It reads UTF-16, with or without
// a byte order mark, and drops the mark and the end-of-file character of DOS.
func Decode(b []byte) string {
	s := string(b)
	switch {
	case len(b) < 2:
	case bytes.HasPrefix(b, []byte{0xff, 0xfe}), b[0] != 0 && b[1] == 0:
		s = fromUTF16(b, binary.LittleEndian)
	case bytes.HasPrefix(b, []byte{0xfe, 0xff}), b[0] == 0 && b[1] != 0:
		s = fromUTF16(b, binary.BigEndian)
	}
	s = strings.TrimSuffix(strings.TrimPrefix(s, "\ufeff"), "\x1a")
	// Files that were joined have a mark at the start of each.
	return strings.NewReplacer("\r\r\n", "\n", "\r\n\ufeff", "\n", "\r\n", "\n", "\r", "\n", "\n\ufeff", "\n").Replace(s)
}

func fromUTF16(b []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(b)/2)
	for i := range units {
		units[i] = order.Uint16(b[2*i:])
	}
	return string(utf16.Decode(units))
}
