package dnssd

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// MaxTXTLen is the largest TXT record of a published service, in bytes. With
// any name it fits the 9000 bytes of a multicast DNS packet (RFC 6762 §17).
const MaxTXTLen = 8192

// A Service is one instance of a service, to be published or as it was found.
type Service struct {
	// Instance is the name that people see: up to 63 bytes of precomposed
	// UTF-8 without control characters. Dots and spaces are fine.
	Instance string

	Type Type

	// Domain is where the service lives. Zero means the publisher's domain.
	Domain Name

	// Subtypes are labels, such as "_cdc", under which the service is also
	// listed (RFC 6763 §7.1). A found service has, in lower case and sorted,
	// those that the query named or that its own name holds.
	Subtypes []string

	// Unlisted leaves out the PTR record under Type itself, so that only a
	// query for one of Subtypes finds the service.
	Unlisted bool

	// UnlistedOn is Unlisted for the named links alone. It is for publishing.
	UnlistedOn []string

	// Links limits publishing to the named links or, at a DNS server, to their
	// addresses. Empty means every link.
	Links []string

	// Host is the target of the SRV record. To publish, zero means the
	// publisher's host name, and a single label is put in the domain.
	Host Name

	// Addrs are the addresses of Host. To publish, empty means this machine's
	// own, followed as they change, and an address with a zone is given out on
	// that link only. In a found service they are sorted, IPv4 first, and an
	// IPv6 link-local address has its link as its zone.
	Addrs []netip.Addr

	Port             uint16
	Priority, Weight uint16 // RFC 2782; normally zero

	TXT txtrecord.Record
}

// Name returns the name of the service's SRV and TXT records (RFC 6763 §4.1).
func (s Service) Name() (Name, error) {
	return s.Domain.Child(s.Instance, "_"+s.Type.Name, s.Type.Protocol.String())
}

// String returns the service's name and where it is, safe for a terminal.
func (s Service) String() string {
	return fmt.Sprintf("%q %v at %v:%d %v", s.Instance, s.Type, s.Host, s.Port, s.Addrs)
}

// HasSubtype reports whether s has the subtype, in any case.
func (s Service) HasSubtype(subtype string) bool {
	return slices.ContainsFunc(s.Subtypes, func(t string) bool { return equalFold(t, subtype) })
}

// Clone returns a copy of s that shares no memory that can change.
func (s Service) Clone() Service {
	s.Subtypes, s.Addrs = slices.Clone(s.Subtypes), slices.Clone(s.Addrs)
	s.UnlistedOn, s.Links = slices.Clone(s.UnlistedOn), slices.Clone(s.Links)
	return s
}

// Equal reports whether s and t say the same. The case of names does not matter.
func (s Service) Equal(t Service) bool {
	return equalFold(s.Instance, t.Instance) && s.Type.equal(t.Type) && s.Domain.Equal(t.Domain) &&
		slices.EqualFunc(s.Subtypes, t.Subtypes, equalFold) && s.Unlisted == t.Unlisted &&
		slices.Equal(s.UnlistedOn, t.UnlistedOn) && slices.Equal(s.Links, t.Links) &&
		s.Host.Equal(t.Host) && slices.Equal(s.Addrs, t.Addrs) &&
		s.Port == t.Port && s.Priority == t.Priority && s.Weight == t.Weight && s.TXT == t.TXT
}

// Validate reports why s cannot be published, with an error that wraps
// [ErrInvalid], or returns nil.
func (s Service) Validate() error {
	if err := validateText("instance", s.Instance); err != nil {
		return err
	}
	if err := s.Type.validate(); err != nil {
		return err
	}
	if _, err := s.Name(); err != nil {
		return err
	}
	for _, sub := range s.Subtypes {
		if _, err := s.Type.SubtypeIn(sub, s.Domain); err != nil {
			return err
		}
	}
	for _, label := range s.Host.Labels() {
		if err := validateText("host label", label); err != nil {
			return err
		}
	}
	for _, a := range s.Addrs {
		if !connectable(a) {
			return fmt.Errorf("%w address %q of %q: give a unicast address, or none for this machine's own", ErrInvalid, a, s.Instance)
		}
	}
	if s.Port == 0 {
		return fmt.Errorf("%w port 0 of %q: give the port that the service listens on, 1 to 65535", ErrInvalid, s.Instance)
	}
	if n := len(s.TXT.Wire()); n > MaxTXTLen {
		return fmt.Errorf("%w TXT record of %q: %d bytes, over the limit of %d (RFC 6763 §6.1)", ErrInvalid, s.Instance, n, MaxTXTLen)
	}
	return nil
}

// validateText holds a label to RFC 6763 §4.1.1 and RFC 6762 §16.
func validateText(what, label string) error {
	switch {
	case label == "" || len(label) > MaxLabelLen:
		return fmt.Errorf("%w %s %q: %d bytes, where 1 to %d are allowed (RFC 6763 §4.1.1)", ErrInvalid, what, label, len(label), MaxLabelLen)
	case !utf8.ValidString(label) || strings.HasPrefix(label, "\ufeff"):
		return fmt.Errorf("%w %s %q: it must be UTF-8 without a byte order mark (RFC 6762 §16)", ErrInvalid, what, label)
	case strings.ContainsFunc(label, func(r rune) bool { return r < ' ' || r == 0x7f }):
		return fmt.Errorf("%w %s %q: control characters are not allowed (RFC 6763 §4.1.1)", ErrInvalid, what, label)
	}
	return nil
}

// connectable reports whether a can be the address of a host.
func connectable(a netip.Addr) bool {
	a = a.WithZone("").Unmap()
	return a.IsValid() && !a.IsUnspecified() && !a.IsMulticast()
}

// Records returns the records of s: a PTR for each subtype, the PTR of its type
// unless it is Unlisted, the SRV, the TXT, and an A or AAAA for each of Addrs.
// The service must be valid and have a Domain and a Host.
func (s Service) Records() ([]Record, error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	if s.Domain.IsZero() || s.Host.IsZero() {
		return nil, fmt.Errorf("%w service %q: its records need a Domain and a Host", ErrInvalid, s.Instance)
	}
	host := s.Host
	if label, rest := host.Cut(); rest.IsZero() {
		var err error
		if host, err = s.Domain.Child(label); err != nil {
			return nil, err
		}
	}
	name, _ := s.Name() // Validate has tried these names
	records := make([]Record, 0, len(s.Subtypes)+3+len(s.Addrs))
	add := func(r Record) {
		if !slices.ContainsFunc(records, func(o Record) bool { return o.Data == r.Data && o.Type == r.Type && o.Name.Equal(r.Name) }) {
			records = append(records, r)
		}
	}
	for _, sub := range s.Subtypes {
		list, _ := s.Type.SubtypeIn(sub, s.Domain)
		add(NewPTR(list, name))
	}
	if !s.Unlisted {
		_, list := name.Cut()
		add(NewPTR(list, name))
	}
	add(NewSRV(name, SRV{s.Priority, s.Weight, s.Port, host}))
	add(NewTXT(name, s.TXT))
	for _, a := range s.Addrs {
		add(NewAddr(host, a))
	}
	return records, nil
}
