package dnssd

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Size limits, in bytes (RFC 1035 §2.3.4).
const (
	MaxLabelLen = 63
	MaxNameLen  = 255 // in wire form, with the length bytes and the final zero
)

// A Name is an absolute domain name: a sequence of labels, each of any bytes,
// dots included. The zero value is the root, which has no labels.
//
// A Name keeps the case that it was given. Compare names with [Name.Equal], and
// use [Name.Canonical] for map keys.
type Name struct {
	wire string // length-prefixed labels, without the final zero
}

// NewName returns the name with the given labels, the leftmost first.
func NewName(labels ...string) (Name, error) { return Name{}.Child(labels...) }

// ParseName reads a name in text form, such as `svm1 port\.a._nvme-disc._tcp.local`.
// The last dot is optional. A backslash escapes the next character, or gives a
// byte as three decimal digits (RFC 6763 §4.3, RFC 1035 §5.1).
func ParseName(s string) (Name, error) {
	if s == "." {
		return Name{}, nil
	}
	var labels []string
	var label []byte
	for i := 0; i < len(s); i++ {
		switch c := s[i]; c {
		case '.':
			labels, label = append(labels, string(label)), label[:0]
		case '\\':
			c, n := unescape(s[i+1:])
			if n == 0 {
				return Name{}, fmt.Errorf(`%w name %q: a backslash needs a character or 000 to 255 after it (RFC 1035 §5.1)`, ErrInvalid, s)
			}
			label, i = append(label, c), i+n
		default:
			label = append(label, c)
		}
	}
	if len(label) > 0 || len(labels) == 0 {
		labels = append(labels, string(label))
	}
	return NewName(labels...)
}

// unescape reads what follows a backslash and returns its length, or 0.
func unescape(s string) (c byte, n int) {
	if s == "" {
		return 0, 0
	}
	if s[0] < '0' || s[0] > '9' {
		return s[0], 1
	}
	v, err := strconv.ParseUint(s[:min(3, len(s))], 10, 8)
	if err != nil || len(s) < 3 {
		return 0, 0
	}
	return byte(v), 3
}

// MustParseName is like [ParseName] but panics on an error. It is for constants.
func MustParseName(s string) Name {
	n, err := ParseName(s)
	if err != nil {
		panic(err)
	}
	return n
}

// NameFromWire reads an uncompressed name in wire form, final zero included.
func NameFromWire(wire string) (Name, error) {
	i := 0
	for i < len(wire) && wire[i] != 0 && wire[i] <= MaxLabelLen {
		i += 1 + int(wire[i])
	}
	if i != len(wire)-1 || wire[i] != 0 || len(wire) > MaxNameLen {
		return Name{}, fmt.Errorf("%w name %q: not in uncompressed wire form (RFC 1035 §3.1)", ErrInvalid, wire)
	}
	return Name{wire[:i]}, nil
}

// Wire returns the name in uncompressed wire form, final zero included.
func (n Name) Wire() string { return n.wire + "\x00" }

// Child returns n with labels put before it.
func (n Name) Child(labels ...string) (Name, error) {
	wire := make([]byte, 0, MaxNameLen)
	for _, l := range labels {
		if l == "" || len(l) > MaxLabelLen {
			return Name{}, fmt.Errorf("%w label %q in %q: %d bytes, where a label has 1 to %d (RFC 1035 §2.3.4)", ErrInvalid, l, strings.Join(labels, "."), len(l), MaxLabelLen)
		}
		wire = append(append(wire, byte(len(l))), l...)
	}
	child := Name{string(append(wire, n.wire...))}
	if size := len(child.wire) + 1; size > MaxNameLen {
		return Name{}, fmt.Errorf("%w name %v: %d bytes, over the limit of %d (RFC 1035 §2.3.4)", ErrInvalid, child, size, MaxNameLen)
	}
	return child, nil
}

// Cut returns the first label of n and the name after it.
// For the root it returns "" and the root.
func (n Name) Cut() (label string, parent Name) {
	if n.IsZero() {
		return "", n
	}
	end := 1 + int(n.wire[0])
	return n.wire[1:end], Name{n.wire[end:]}
}

// Labels returns the labels of n, the leftmost first.
func (n Name) Labels() []string {
	var labels []string
	for !n.IsZero() {
		var l string
		l, n = n.Cut()
		labels = append(labels, l)
	}
	return labels
}

// IsZero reports whether n is the zero value, the root.
func (n Name) IsZero() bool { return n.wire == "" }

// Equal reports whether n and m are one name. Only ASCII letters match in
// either case (RFC 6762 §16).
func (n Name) Equal(m Name) bool { return equalFold(n.wire, m.wire) }

// Within reports whether n is domain or a name below it.
func (n Name) Within(domain Name) bool {
	for len(n.wire) > len(domain.wire) {
		_, n = n.Cut()
	}
	return n.Equal(domain)
}

// Canonical returns n with its ASCII letters in lower case, so that == agrees
// with [Name.Equal].
func (n Name) Canonical() Name {
	// Length bytes are at most 63, so none is taken for a letter.
	for i := range len(n.wire) {
		if lower(n.wire[i]) != n.wire[i] {
			b := []byte(n.wire)
			for j, c := range b {
				b[j] = lower(c)
			}
			return Name{string(b)}
		}
	}
	return n
}

// String returns the text form that [ParseName] reads, with the last dot. It
// escapes dots and backslashes in labels and all that is not printable, so it
// is safe for a terminal.
func (n Name) String() string {
	if n.IsZero() {
		return "."
	}
	var b []byte
	for _, l := range n.Labels() {
		for l != "" {
			r, size := utf8.DecodeRuneInString(l)
			switch {
			case r == '.' || r == '\\':
				b = append(b, '\\', l[0])
			case r != utf8.RuneError && strconv.IsPrint(r):
				b = append(b, l[:size]...)
			default:
				for i := range size {
					b = fmt.Appendf(b, `\%03d`, l[i])
				}
			}
			l = l[size:]
		}
		b = append(b, '.')
	}
	return string(b)
}

// MarshalText implements [encoding.TextMarshaler] with [Name.String].
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler] with [ParseName].
func (n *Name) UnmarshalText(text []byte) error {
	parsed, err := ParseName(string(text))
	if err == nil {
		*n = parsed
	}
	return err
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// equalFold compares as DNS does: ASCII letters match in either case.
func equalFold(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	if a == b {
		return true
	}
	for i := range len(a) {
		if lower(a[i]) != lower(b[i]) {
			return false
		}
	}
	return true
}
