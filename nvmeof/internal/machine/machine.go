// Package machine follows this machine's addresses, and says which of them a wildcard
// stands for. Hosts drop a path that leaves a log, so an address still counts for a while
// after it has gone.
package machine

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

const (
	// Outage is how long a link may be out of order before the entries that depend
	// on it go. By default a Linux host gives up a path after as long.
	Outage = 10 * time.Minute

	// replacement is how long an address may be missing from a link that works.
	replacement = 5 * time.Second
)

// A Port is one address on one link.
type Port struct {
	Link     string
	Addr     netip.Addr
	loopback bool
}

// Matches reports whether p is meant by a wildcard, 0.0.0.0 or ::, on some links.
// No links means all but loopback.
func (p Port) Matches(wildcard netip.Addr, links []string) bool {
	return p.Addr.Is4() == wildcard.Is4() && (len(links) == 0 && !p.loopback || slices.Contains(links, p.Link))
}

// standsFor reports whether p makes q needless: it is on the same link, of the same
// family, and reaches as far.
func (p Port) standsFor(q Port) bool {
	return p.Link == q.Link && p.Addr.Is4() == q.Addr.Is4() && (!p.Addr.IsLinkLocalUnicast() || q.Addr.IsLinkLocalUnicast())
}

// A State is the state of the links, including the addresses that were removed recently. It
// never changes. The zero value has no links.
type State struct {
	links   []netmon.Link
	present []Port
	absent  map[Port]absence
	working map[string]time.Time // since when a link has had a carrier and an address
}

type absence struct {
	replaced bool // the link works without the address
	expires  time.Time
}

// Next returns the state that follows m, now that there are these links.
func (m *State) Next(links []netmon.Link, now time.Time) *State {
	n := &State{links: links, absent: make(map[Port]absence), working: make(map[string]time.Time)}
	for _, l := range links {
		for _, p := range l.Addrs {
			if a := p.Addr().Unmap(); a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsLoopback() {
				n.present = append(n.present, Port{l.Name, a, l.Loopback})
			}
		}
		if l.Up && len(l.Addrs) > 0 {
			n.working[l.Name] = cmp.Or(m.working[l.Name], now)
		}
	}
	for _, p := range m.known() {
		if slices.ContainsFunc(n.present, func(q Port) bool { return q.Addr == p.Addr && (q.Link == p.Link || !p.Addr.IsLinkLocalUnicast()) }) {
			continue
		}
		_, works := n.working[p.Link]
		replaced := works && slices.ContainsFunc(n.present, func(q Port) bool { return q.standsFor(p) })
		a, ok := m.absent[p]
		if !ok || a.replaced != replaced {
			if a = (absence{replaced, now.Add(Outage)}); replaced {
				a.expires = now.Add(replacement)
			}
		}
		if now.Before(a.expires) {
			n.absent[p] = a
		}
	}
	return n
}

// known returns the ports that are present or were removed recently.
func (m *State) known() []Port {
	return slices.AppendSeq(slices.Clone(m.present), maps.Keys(m.absent))
}

// Ports returns what a wildcard can stand for, in a stable order.
func (m *State) Ports() []Port {
	known := m.known()
	ports := slices.DeleteFunc(slices.Clone(known), func(p Port) bool {
		return p.Addr.IsLinkLocalUnicast() && slices.ContainsFunc(known, func(q Port) bool { return q.standsFor(p) && !p.standsFor(q) })
	})
	slices.SortFunc(ports, func(p, q Port) int { return cmp.Or(cmp.Compare(p.Link, q.Link), p.Addr.Compare(q.Addr)) })
	return ports
}

// UntilExpiry returns the wait until an absent port is to be forgotten, or zero if
// there is none.
func (m *State) UntilExpiry() (wait time.Duration) {
	for _, a := range m.absent {
		if w := max(time.Until(a.expires), 1); wait == 0 || w < wait {
			wait = w
		}
	}
	return wait
}

// Links returns the links, which the caller must not modify.
func (m *State) Links() []netmon.Link { return m.links }

// Names returns the names of the links.
func (m *State) Names() (names []string) {
	for _, l := range m.links {
		names = append(names, l.Name)
	}
	return names
}

// Has reports whether the machine has a link.
func (m *State) Has(link string) bool {
	return slices.ContainsFunc(m.links, func(l netmon.Link) bool { return l.Name == link })
}

// WorkingSince returns since when a link has had a carrier and an address, if it has.
func (m *State) WorkingSince(link string) (time.Time, bool) {
	since, ok := m.working[link]
	return since, ok
}

// Lacks reports whether a wildcard has no more than a link-local address on one of
// links, or without those, on a link that has a carrier.
func (m *State) Lacks(wildcard netip.Addr, links []string) bool {
	bare := func(link string) bool {
		return !slices.ContainsFunc(m.present, func(p Port) bool { return p.standsFor(Port{Link: link, Addr: wildcard}) })
	}
	if len(links) > 0 {
		return slices.ContainsFunc(links, bare)
	}
	return slices.ContainsFunc(m.links, func(l netmon.Link) bool { return l.Up && !l.Loopback && bare(l.Name) })
}

// Holder returns the link that has the address a now, or "".
func (m *State) Holder(a netip.Addr) string { return links.Holder(m.links, a) }

// LinkOf is like Holder, but also knows the addresses that were removed recently.
func (m *State) LinkOf(a netip.Addr) string {
	for p := range m.absent {
		if p.Addr == a.Unmap() {
			return p.Link
		}
	}
	return cmp.Or(a.Zone(), m.Holder(a))
}
