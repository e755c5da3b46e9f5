package dnssd

import (
	"fmt"
	"strings"
)

// A Protocol is the second label of a service type (RFC 6763 §7).
type Protocol uint8

// The two protocols of DNS-SD.
const (
	TCP Protocol = iota // "_tcp"
	UDP                 // "_udp", which stands for every protocol but TCP
)

// String returns the protocol's label.
func (p Protocol) String() string {
	switch p {
	case TCP:
		return "_tcp"
	case UDP:
		return "_udp"
	}
	return fmt.Sprintf("Protocol(%d)", uint8(p))
}

// subLabel stands between a subtype and its type (RFC 6763 §7.1).
const subLabel = "_sub"

// A Type is a service type, such as _nvme-disc._tcp.
type Type struct {
	Name     string // without the underscore: "nvme-disc"
	Protocol Protocol
}

// ParseType reads a type in the form "_nvme-disc._tcp", without a domain. Like a
// browse, it takes any name that fits a label, since devices advertise names that
// RFC 6763 §7 does not allow. [Service.Validate] refuses to publish those.
func ParseType(s string) (Type, error) {
	n, _ := ParseName(s) // a bad name is the root, which holds no type
	t, rest, ok := cutType(n)
	if !ok || !rest.IsZero() {
		return Type{}, fmt.Errorf(`%w service type %q: the form is "_name._tcp" or "_name._udp", without a domain (RFC 6763 §7)`, ErrInvalid, s)
	}
	return t, t.check()
}

// String returns the form that [ParseType] reads.
func (t Type) String() string {
	n, err := t.In(Name{})
	if err != nil {
		return fmt.Sprintf("%q.%v", "_"+t.Name, t.Protocol)
	}
	return strings.TrimSuffix(n.String(), ".")
}

// MarshalText implements [encoding.TextMarshaler] with [Type.String].
func (t Type) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler] with [ParseType].
func (t *Type) UnmarshalText(text []byte) error {
	parsed, err := ParseType(string(text))
	if err == nil {
		*t = parsed
	}
	return err
}

// In returns the name whose PTR records list the instances of t in domain
// (RFC 6763 §4.1).
func (t Type) In(domain Name) (Name, error) {
	return domain.Child("_"+t.Name, t.Protocol.String())
}

// SubtypeIn returns the name whose PTR records list the instances of t in
// domain that have a subtype, such as "_cdc" (RFC 6763 §7.1).
func (t Type) SubtypeIn(subtype string, domain Name) (Name, error) {
	return domain.Child(subtype, subLabel, "_"+t.Name, t.Protocol.String())
}

func (t Type) equal(u Type) bool { return t.Protocol == u.Protocol && equalFold(t.Name, u.Name) }

// check reports why t cannot even be browsed for.
func (t Type) check() error {
	switch s := t.Name; {
	case t.Protocol > UDP:
		return fmt.Errorf("%w protocol %v: use TCP or UDP (RFC 6763 §7)", ErrInvalid, t.Protocol)
	case strings.HasPrefix(s, "_"), strings.Contains(s, "._"):
		return fmt.Errorf("%w service name %q: give it without the underscore and the protocol, or use ParseType", ErrInvalid, s)
	case s == "" || len(s) >= MaxLabelLen:
		return fmt.Errorf("%w service name %q: %d bytes, where 1 to %d fit a label", ErrInvalid, s, len(s), MaxLabelLen-1)
	}
	return nil
}

// validate holds a type that is to be published to the rules of RFC 6763 §7.
func (t Type) validate() error {
	if err := t.check(); err != nil {
		return err
	}
	isLetter := func(r rune) bool { return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' }
	isOther := func(r rune) bool { return !isLetter(r) && r != '-' && (r < '0' || r > '9') }
	if s := t.Name; len(s) > 15 || !strings.ContainsFunc(s, isLetter) || strings.ContainsFunc(s, isOther) || strings.Contains("-"+s+"-", "--") {
		return fmt.Errorf("%w service name %q: it has up to 15 letters, digits and single inner hyphens, and at least one letter (RFC 6763 §7)", ErrInvalid, s)
	}
	return nil
}

// cutType reads the two labels of a type from the front of n.
func cutType(n Name) (t Type, domain Name, ok bool) {
	name, n := n.Cut()
	proto, n := n.Cut()
	t.Name, ok = strings.CutPrefix(name, "_")
	switch {
	case equalFold(proto, TCP.String()):
		return t, n, ok
	case equalFold(proto, UDP.String()):
		t.Protocol = UDP
		return t, n, ok
	}
	return Type{}, Name{}, false
}

// cutSubtype removes "<subtype>._sub" from the front of n, if it is there.
func cutSubtype(n Name) (subtype string, base Name) {
	subtype, rest := n.Cut()
	if sub, base := rest.Cut(); equalFold(sub, subLabel) {
		return subtype, base
	}
	return "", n
}
