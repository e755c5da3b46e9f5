package nvme

import (
	"bytes"
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// MinExtendedSize is the size of an extended entry with no attributes.
const MinExtendedSize = EntrySize + extensionHeader

// MaxExtendedSize is the most that a valid entry takes, with a host identifier, a label and
// all its other attributes.
const MaxExtendedSize = MinExtendedSize + 20 + 4 + fabrics.MaxLabelLen + fabrics.MaxAttributesLen

const extensionHeader = 8 // TEL, NUMEXAT and two reserved bytes

// Types of extended attribute (Figure 499).
const (
	attrHostID     = 1
	attrLabelASCII = 2
	attrLabelUTF8  = 3
)

// ErrAttributeLength is the error for extended attributes that cannot be told
// apart.
var ErrAttributeLength = errors.New("an attribute's length is zero, not a multiple of 4, or past the entry's end")

// ExtendedSize returns the TEL of the extended entry at the start of b, and
// whether it is a possible one that b holds in full.
//
// Nothing in an entry says whether it is extended, and a log may mix the two
// formats. But where TEL would be, a basic entry is followed by the next one's
// TRTYPE, ADRFAM and non-zero SUBTYPE, which read as 65,536 or more.
func ExtendedSize(b []byte) (int, bool) {
	if len(b) < MinExtendedSize {
		return 0, false
	}
	n := le.Uint32(b[EntrySize:])
	return int(n), n >= MinExtendedSize && n < 1<<16 && int(n) <= len(b)
}

// An extension is the part of an entry that follows the first EntrySize bytes.
type extension struct {
	hostID *fabrics.UUID
	label  string
	other  []fabrics.Attribute
}

func (x extension) append(dst []byte) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, extensionHeader)...)
	var count uint16
	add := func(typ uint16, value []byte) {
		pad := -len(value) & 3
		dst = le.AppendUint16(le.AppendUint16(dst, typ), uint16(len(value)+pad))
		dst = append(append(dst, value...), make([]byte, pad)...)
		count++
	}
	if x.hostID != nil {
		add(attrHostID, x.hostID[:])
	}
	switch {
	case utf8.RuneCountInString(x.label) < len(x.label):
		add(attrLabelUTF8, []byte(x.label))
	case x.label != "":
		add(attrLabelASCII, []byte(x.label))
	}
	for _, a := range x.other {
		add(a.Type, a.Value)
	}
	le.PutUint32(dst[start:], uint32(EntrySize+len(dst)-start))
	le.PutUint16(dst[start+4:], count)
	return dst
}

// parseExtension decodes b, which is empty or has at least a header.
func parseExtension(b []byte) (x extension, err error) {
	if len(b) == 0 {
		return x, nil
	}
	count, b := le.Uint16(b[4:]), b[extensionHeader:]
	for range count {
		if len(b) < 4 {
			return extension{}, ErrAttributeLength
		}
		typ, n := le.Uint16(b), int(le.Uint16(b[2:]))
		if n == 0 || n%4 != 0 || n > len(b)-4 {
			return extension{}, ErrAttributeLength
		}
		value := b[4 : 4+n]
		b = b[4+n:]
		switch typ {
		case 0: // reserved
		case attrHostID:
			if n != len(fabrics.UUID{}) {
				return extension{}, errors.New("a host identifier must have 16 bytes")
			}
			x.hostID = new(fabrics.UUID(value))
		case attrLabelASCII, attrLabelUTF8:
			if x.label == "" || typ == attrLabelUTF8 {
				x.label = parseLabel(value)
			}
		default:
			x.other = append(x.other, fabrics.Attribute{Type: typ, Value: bytes.Clone(value)})
		}
	}
	return x, nil
}

// parseLabel makes a label safe to print. A bad one is no reason to lose the
// entry that it decorates.
func parseLabel(b []byte) string {
	return strings.Map(func(r rune) rune {
		if r == utf8.RuneError || !unicode.IsGraphic(r) {
			return '?'
		}
		return r
	}, Text(b[:min(len(b), fabrics.MaxLabelLen)]))
}
