package ddc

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
	// outage is how long a link may be out of order before the entries that depend
	// on it go. By default a Linux host gives up a path after as long.
	outage = 10 * time.Minute

	// replacement is how long an address may be missing from a link that works.
	replacement = 5 * time.Second
)

// A port is one address on one link.
type port struct {
	link     string
	addr     netip.Addr
	loopback bool
}

// standsFor reports whether p makes q needless: it is on the same link, of the same
// family, and reaches as far.
func (p port) standsFor(q port) bool {
	return p.link == q.link && p.addr.Is4() == q.addr.Is4() && (!p.addr.IsLinkLocalUnicast() || q.addr.IsLinkLocalUnicast())
}

// A machine is the state of the links, with the addresses that they had until
// lately. It never changes.
type machine struct {
	links   []netmon.Link
	present []port
	absent  map[port]absence
	working map[string]time.Time // since when a link has had a carrier and an address
}

type absence struct {
	replaced bool // the link works without the address
	expires  time.Time
}

// next returns the state that follows m, now that there are these links.
func (m *machine) next(links []netmon.Link, now time.Time) *machine {
	n := &machine{links: links, absent: make(map[port]absence), working: make(map[string]time.Time)}
	for _, l := range links {
		for _, p := range l.Addrs {
			if a := p.Addr().Unmap(); a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsLoopback() {
				n.present = append(n.present, port{l.Name, a, l.Loopback})
			}
		}
		if l.Up && len(l.Addrs) > 0 {
			n.working[l.Name] = cmp.Or(m.working[l.Name], now)
		}
	}
	for _, p := range m.known() {
		if slices.ContainsFunc(n.present, func(q port) bool { return q.addr == p.addr && (q.link == p.link || !p.addr.IsLinkLocalUnicast()) }) {
			continue
		}
		_, works := n.working[p.link]
		replaced := works && slices.ContainsFunc(n.present, func(q port) bool { return q.standsFor(p) })
		a, ok := m.absent[p]
		if !ok || a.replaced != replaced {
			if a = (absence{replaced, now.Add(outage)}); replaced {
				a.expires = now.Add(replacement)
			}
		}
		if now.Before(a.expires) {
			n.absent[p] = a
		}
	}
	return n
}

// known returns the ports that are present or lately were.
func (m *machine) known() []port {
	return slices.AppendSeq(slices.Clone(m.present), maps.Keys(m.absent))
}

// ports returns what a wildcard can stand for, in a stable order.
func (m *machine) ports() []port {
	known := m.known()
	ports := slices.DeleteFunc(slices.Clone(known), func(p port) bool {
		return p.addr.IsLinkLocalUnicast() && slices.ContainsFunc(known, func(q port) bool { return q.standsFor(p) && !p.standsFor(q) })
	})
	slices.SortFunc(ports, func(p, q port) int { return cmp.Or(cmp.Compare(p.link, q.link), p.addr.Compare(q.addr)) })
	return ports
}

// untilExpiry returns the wait until an absent port is to be forgotten, or zero if
// there is none.
func (m *machine) untilExpiry() (wait time.Duration) {
	for _, a := range m.absent {
		if w := max(time.Until(a.expires), 1); wait == 0 || w < wait {
			wait = w
		}
	}
	return wait
}

func (m *machine) has(link string) bool {
	return slices.ContainsFunc(m.links, func(l netmon.Link) bool { return l.Name == link })
}

// lacks reports whether the wildcard x has no more than a link-local address on one
// of its Links, or without those, on a link that has a carrier.
func (m *machine) lacks(x Export) bool {
	bare := func(link string) bool {
		return !slices.ContainsFunc(m.present, func(p port) bool { return p.standsFor(port{link: link, addr: x.Entry.Addr.Addr()}) })
	}
	if len(x.Links) > 0 {
		return slices.ContainsFunc(x.Links, bare)
	}
	return slices.ContainsFunc(m.links, func(l netmon.Link) bool { return l.Up && !l.Loopback && bare(l.Name) })
}

// holder returns the link that has the address a now, or "".
func (m *machine) holder(a netip.Addr) string { return links.Holder(m.links, a) }

// linkOf is holder, but knows the addresses that have lately gone too.
func (m *machine) linkOf(a netip.Addr) string {
	for p := range m.absent {
		if p.addr == a.Unmap() {
			return p.link
		}
	}
	return cmp.Or(a.Zone(), m.holder(a))
}
