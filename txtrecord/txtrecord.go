// Package txtrecord reads and writes the key/value attributes of a DNS-SD TXT
// record, as RFC 6763 §6 defines them.
//
// A [Record] keeps its attributes in order and byte for byte. Writing is
// strict: [New] refuses what the RFC forbids. Reading is tolerant: strings
// that the RFC tells a client to ignore are skipped.
package txtrecord

import (
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
)

// Size limits, in bytes (RFC 6763 §6.1). A transport may set lower ones, and
// §6.2 advises against records over 1300 bytes.
const (
	MaxAttrLen = 255   // a key, its "=" and its value
	MaxLen     = 65535 // a whole record, with its length bytes
)

// ErrInvalid is wrapped by every error of this package.
var ErrInvalid = errors.New("invalid TXT record")

// An Attr is one attribute. "k" has no value, whereas "k=" has an empty one
// (RFC 6763 §6.4).
type Attr struct {
	Key      string // printable ASCII without "="; its case does not matter
	Value    string // any bytes
	HasValue bool   // implied by a Value that is not empty
}

// Pair returns the attribute "key=value".
func Pair(key, value string) Attr { return Attr{Key: key, Value: value, HasValue: true} }

// Flag returns the attribute "key", which has no value.
func Flag(key string) Attr { return Attr{Key: key} }

// String returns the attribute as it is stored, which may be any bytes.
func (a Attr) String() string {
	if a.HasValue || a.Value != "" {
		return a.Key + "=" + a.Value
	}
	return a.Key
}

// A Record is the data of a TXT record. It is immutable, and == reports
// whether two records hold the same bytes. The zero value is the empty record.
type Record struct {
	data string // length-prefixed strings; "" for the empty record
}

// New returns a record that holds attrs in order. It fails on a bad or
// repeated key and on a size over [MaxAttrLen] or [MaxLen].
func New(attrs ...Attr) (Record, error) {
	var data []byte
	seen := make(map[string]bool, len(attrs))
	for _, a := range attrs {
		s, key := a.String(), strings.ToLower(a.Key)
		switch {
		case !validKey(a.Key):
			return Record{}, fmt.Errorf(`%w: key %q must be one or more printable ASCII characters other than "=" (RFC 6763 §6.4)`, ErrInvalid, a.Key)
		case seen[key]:
			return Record{}, fmt.Errorf("%w: key %q may appear only once, in any case (RFC 6763 §6.4)", ErrInvalid, a.Key)
		case len(s) > MaxAttrLen:
			return Record{}, fmt.Errorf("%w: attribute %q is %d bytes, over the limit of %d (RFC 6763 §6.1)", ErrInvalid, a.Key, len(s), MaxAttrLen)
		case len(data)+1+len(s) > MaxLen:
			return Record{}, fmt.Errorf("%w: attribute %q takes the record over the limit of %d bytes (RFC 6763 §6.1)", ErrInvalid, a.Key, MaxLen)
		}
		seen[key] = true
		data = append(append(data, byte(len(s))), s...)
	}
	return Record{string(data)}, nil
}

// Parse reads the data of a TXT record in wire form. No bytes and a single
// zero byte both give the empty record (RFC 6763 §6.1).
func Parse(wire string) (Record, error) {
	if len(wire) > MaxLen {
		return Record{}, fmt.Errorf("%w: %d bytes, over the limit of %d (RFC 6763 §6.1)", ErrInvalid, len(wire), MaxLen)
	}
	for i := 0; i < len(wire); i += 1 + int(wire[i]) {
		if i+int(wire[i]) >= len(wire) {
			return Record{}, fmt.Errorf("%w: the string of %d bytes at offset %d runs past the end (RFC 6763 §6.1)", ErrInvalid, wire[i], i)
		}
	}
	if wire == "\x00" {
		wire = ""
	}
	return Record{wire}, nil
}

// Wire returns the record's data in wire form. The empty record is a single
// zero byte, since a record without strings is not allowed (RFC 6763 §6.1).
func (r Record) Wire() string {
	if r.data == "" {
		return "\x00"
	}
	return r.data
}

// All yields the attributes in order. It skips strings without a valid key
// and all but the first use of a key (RFC 6763 §6.4).
func (r Record) All() iter.Seq[Attr] {
	return func(yield func(Attr) bool) {
		seen := make(map[string]bool)
		for a := range r.attrs {
			key := strings.ToLower(a.Key)
			if !seen[key] && !yield(a) {
				return
			}
			seen[key] = true
		}
	}
}

// Lookup returns the first attribute with the given key, in any case.
func (r Record) Lookup(key string) (Attr, bool) {
	for a := range r.attrs {
		// Equal lengths keep Unicode folding out: "K" is not the Kelvin sign.
		if len(a.Key) == len(key) && strings.EqualFold(a.Key, key) {
			return a, true
		}
	}
	return Attr{}, false
}

// Get returns the value for key, or "" if there is none.
func (r Record) Get(key string) string {
	a, _ := r.Lookup(key)
	return a.Value
}

// String returns the attributes as quoted strings, safe for a terminal.
func (r Record) String() string {
	var quoted []string
	for a := range r.All() {
		quoted = append(quoted, strconv.Quote(a.String()))
	}
	return strings.Join(quoted, " ")
}

// MarshalText implements [encoding.TextMarshaler] with [Record.String].
func (r Record) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler]. It reads the form of
// [Record.String], and is as strict as [New].
func (r *Record) UnmarshalText(text []byte) error {
	var attrs []Attr
	for rest := strings.TrimSpace(string(text)); rest != ""; {
		quoted, err := strconv.QuotedPrefix(rest)
		if err != nil {
			return fmt.Errorf(`%w: %q is not in the form "key=value" "key"`, ErrInvalid, rest)
		}
		s, _ := strconv.Unquote(quoted)
		key, value, hasValue := strings.Cut(s, "=")
		attrs, rest = append(attrs, Attr{key, value, hasValue}), strings.TrimSpace(rest[len(quoted):])
	}
	parsed, err := New(attrs...)
	if err == nil {
		*r = parsed
	}
	return err
}

// attrs yields each string that has a valid key, repeated keys included.
func (r Record) attrs(yield func(Attr) bool) {
	for rest := r.data; rest != ""; {
		end := 1 + int(rest[0])
		key, value, hasValue := strings.Cut(rest[1:end], "=")
		if validKey(key) && !yield(Attr{key, value, hasValue}) {
			return
		}
		rest = rest[end:]
	}
}

func validKey(key string) bool {
	return key != "" && !strings.ContainsFunc(key, func(r rune) bool { return r < ' ' || r > '~' || r == '=' })
}
