package dnssd

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// ErrUnresolved is wrapped by the error for an instance that is listed but
// lacks an SRV record or an address.
var ErrUnresolved = errors.New("unresolved instance")

var errNotListed = fmt.Errorf("%w: no PTR record lists an instance", ErrUnresolved)

// InstanceOf returns the canonical name of the instance that a PTR record
// lists. All the PTR records of one instance, under its type and its subtypes,
// give the same name. It reports false if ptr lists no instance of its type.
func InstanceOf(ptr Record) (Name, bool) {
	target, ok := ptr.PTR()
	if !ok {
		return Name{}, false
	}
	label, parent := target.Cut()
	subtype, base := cutSubtype(parent)
	_, listed := cutSubtype(ptr.Name)
	t, _, ok := cutType(base)
	listedType, _, listedOK := cutType(listed)
	if !ok || !listedOK || !t.equal(listedType) {
		return Name{}, false
	}
	if subtype != "" {
		// An instance named under a subtype, as the letter of TP8009 has it.
		target, _ = base.Child(label)
	}
	return target.Canonical(), true
}

// Resolve follows the PTR records of one instance (see [InstanceOf]) to its
// SRV, TXT and address records (RFC 6763 §5), which it gets from lookup. It is
// done with each result before the next call, so lookup may reuse its slice.
//
// A missing TXT record counts as an empty one (§6.1). Of several SRV records,
// Resolve takes the one with the lowest priority and then the greatest weight
// whose target has an address. Malformed records are skipped. If no SRV record
// or no address is left, the error wraps [ErrUnresolved].
func Resolve(ptrs []Record, lookup func(Name, RecordType) []Record) (Service, error) {
	s := Service{Unlisted: true}
	var names []Name
	for _, ptr := range ptrs {
		if _, ok := InstanceOf(ptr); !ok {
			continue
		}
		name, _ := ptr.PTR()
		_, parent := name.Cut()
		listedUnder, _ := cutSubtype(ptr.Name.Canonical())
		namedUnder, _ := cutSubtype(parent.Canonical())
		s.Unlisted = s.Unlisted && listedUnder != ""
		for _, sub := range []string{listedUnder, namedUnder} {
			if sub != "" && !slices.Contains(s.Subtypes, sub) {
				s.Subtypes = append(s.Subtypes, sub)
			}
		}
		if !slices.ContainsFunc(names, name.Equal) {
			names = append(names, name)
		}
	}
	slices.Sort(s.Subtypes)
	// The usual name is shorter than one under a subtype, and is tried first.
	slices.SortFunc(names, func(a, b Name) int { return cmp.Compare(len(a.wire), len(b.wire)) })

	err := errNotListed
	for _, name := range names {
		if err = s.resolve(name, lookup); err == nil {
			return s, nil
		}
	}
	return Service{}, err
}

// resolve fills in s from the records at name.
func (s *Service) resolve(name Name, lookup func(Name, RecordType) []Record) error {
	label, parent := name.Cut()
	_, base := cutSubtype(parent)
	s.Instance = label
	s.Type, s.Domain, _ = cutType(base.Canonical())

	var srvs []SRV
	for _, r := range lookup(name, TypeSRV) {
		// The target "." says that there is no such service (RFC 2782).
		if srv, ok := r.SRV(); ok && !srv.Target.IsZero() {
			srvs = append(srvs, srv)
		}
	}
	slices.SortFunc(srvs, func(a, b SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.Weight, a.Weight),
			strings.Compare(a.Target.wire, b.Target.wire), cmp.Compare(a.Port, b.Port))
	})

	// Of several TXT records (§6.8) take the greatest, whatever their order.
	s.TXT, _ = Record{}.TXT()
	for _, r := range lookup(name, TypeTXT) {
		if txt, ok := r.TXT(); ok && txt.Wire() > s.TXT.Wire() {
			s.TXT = txt
		}
	}

	for _, srv := range srvs {
		if s.Addrs = addrsOf(srv.Target, lookup); len(s.Addrs) > 0 {
			s.Host, s.Port, s.Priority, s.Weight = srv.Target, srv.Port, srv.Priority, srv.Weight
			return nil
		}
	}
	if len(srvs) == 0 {
		return fmt.Errorf("%w %v: it has no SRV record", ErrUnresolved, name)
	}
	return fmt.Errorf("%w %v: its host %v has no address", ErrUnresolved, name, srvs[0].Target)
}

func addrsOf(host Name, lookup func(Name, RecordType) []Record) []netip.Addr {
	var addrs []netip.Addr
	for _, t := range []RecordType{TypeA, TypeAAAA} {
		for _, r := range lookup(host, t) {
			if a, ok := r.Addr(); ok && connectable(a) {
				addrs = append(addrs, a.Unmap())
			}
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

// Services returns the services that a set of records describes in full, in the
// order of their first PTR records. It is the inverse of [Service.Records].
func Services(records []Record) []Service {
	type key struct {
		Name
		RecordType
	}
	sets := make(map[key][]Record)
	ptrs := make(map[Name][]Record)
	var order []Name
	for _, r := range records {
		instance, ok := InstanceOf(r)
		if !ok {
			k := key{r.Name.Canonical(), r.Type}
			sets[k] = append(sets[k], r)
			continue
		}
		if ptrs[instance] == nil {
			order = append(order, instance)
		}
		ptrs[instance] = append(ptrs[instance], r)
	}
	var services []Service
	for _, instance := range order {
		s, err := Resolve(ptrs[instance], func(n Name, t RecordType) []Record { return sets[key{n.Canonical(), t}] })
		if err == nil {
			services = append(services, s)
		}
	}
	return services
}
