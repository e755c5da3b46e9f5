package fabrics

import (
	"fmt"
	"strings"
)

// A Transport is a way of carrying NVMe over an IP network. Its text form is
// the value of the "p" key of TP8009. The zero value is no transport.
type Transport uint8

// The transports.
const (
	TCP   Transport = iota + 1 // "tcp"
	RoCE                       // "roce": either version when read, version 2 when written
	IWARP                      // "iwarp"
	RDMA                       // "rdma": RDMA of a kind that the peer did not state
)

var transports = enum[Transport]{"transport", []string{TCP: "tcp", RoCE: "roce", IWARP: "iwarp", RDMA: "rdma"}}

// The ports that IANA assigned to NVMe over Fabrics.
const (
	DiscoveryPort = 8009 // discovery over TCP
	IOPort        = 4420 // I/O, and discovery over RDMA
)

// ParseTransport returns the transport named s, ignoring case.
func ParseTransport(s string) (Transport, error) {
	var t Transport
	err := transports.unmarshal(&t, []byte(s))
	return t, err
}

// IsValid reports whether t is one of the defined transports.
func (t Transport) IsValid() bool { return transports.has(t) }

// IsRDMA reports whether t is RoCE, IWARP or RDMA.
func (t Transport) IsRDMA() bool { return t == RoCE || t == IWARP || t == RDMA }

// String returns the text form.
func (t Transport) String() string { return transports.format(t) }

// MarshalText implements [encoding.TextMarshaler]. The zero value, which many
// settings take for their default, is the empty text.
func (t Transport) MarshalText() ([]byte, error) {
	if t == 0 {
		return nil, nil
	}
	return transports.marshal(t)
}

// UnmarshalText implements [encoding.TextUnmarshaler], ignoring case.
func (t *Transport) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		*t = 0
		return nil
	}
	return transports.unmarshal(t, text)
}

// An enum names the values of T. A value with an empty name is not defined.
type enum[T ~uint8] struct {
	what  string
	names []string
}

func (e enum[T]) has(v T) bool { return int(v) < len(e.names) && e.names[v] != "" }

func (e enum[T]) format(v T) string {
	if !e.has(v) {
		return fmt.Sprintf("%s(%d)", e.what, uint8(v))
	}
	return e.names[v]
}

func (e enum[T]) check(v T) error {
	if !e.has(v) {
		return fmt.Errorf("%w %s %d: %s", ErrInvalid, e.what, uint8(v), e.rule())
	}
	return nil
}

func (e enum[T]) marshal(v T) ([]byte, error) {
	if err := e.check(v); err != nil {
		return nil, err
	}
	return []byte(e.names[v]), nil
}

func (e enum[T]) unmarshal(v *T, text []byte) error {
	for i, name := range e.names {
		if name != "" && strings.EqualFold(name, string(text)) {
			*v = T(i)
			return nil
		}
	}
	return fmt.Errorf("%w %s %.64q: %s", ErrInvalid, e.what, text, e.rule())
}

func (e enum[T]) rule() string {
	return "must be one of " + strings.TrimPrefix(strings.Join(e.names, ", "), ", ")
}
