package links

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// maxGone bounds the links that have gone and whose shared subnets are remembered.
const maxGone = 1024

// Pin reports whether a peer at a, discovered on link, has to be reached through that link
// by name, and if so gives our address there. That is when the narrowest of our subnets
// that holds a is on both that link and another, where the routes would pick either.
// Subnets that only overlap, as a /8 or a /32 does a /24, do not count.
//
// The answer stays while either link is without an address, so that the loss of one
// fabric does not change how the other is known.
func (t *Table) Pin(link string, a netip.Addr) (local netip.Addr, pinned bool) {
	return t.Pins(link).Pin(a)
}

// Pins answers [Table.Pin] for one link at one moment, without locks or system calls.
type Pins struct {
	shared []netip.Prefix // the link's addresses in shared subnets, narrowest first
	except []netip.Prefix // our addresses, and other subnets, that overlap those
}

// Pins returns the answers for a link.
func (t *Table) Pins(link string) Pins {
	if link == "" {
		return Pins{}
	}
	all := t.all()
	pins := Pins{shared: t.review(link, all)}
	for _, k := range all {
		for _, p := range k.Addrs {
			if slices.ContainsFunc(pins.shared, p.Overlaps) {
				pins.except = append(pins.except, p, netip.PrefixFrom(p.Addr(), p.Addr().BitLen()))
			}
		}
	}
	return pins
}

// Pin is [Table.Pin].
func (pins Pins) Pin(a netip.Addr) (local netip.Addr, pinned bool) {
	a = a.Unmap()
	for _, p := range pins.shared {
		if p.Contains(a) {
			if slices.ContainsFunc(pins.except, func(q netip.Prefix) bool { return q.Bits() > p.Bits() && q.Contains(a) }) {
				break
			}
			return p.Addr(), true
		}
	}
	return netip.Addr{}, false
}

// review brings the shared subnets of a link up to date, and returns them.
func (t *Table) review(link string, all []netmon.Link) []netip.Prefix {
	find := func(name string) int {
		return slices.IndexFunc(all, func(k netmon.Link) bool { return k.Name == name })
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	var own, now []netip.Prefix
	if i := find(link); i >= 0 && !all[i].Loopback {
		// A zone tells link-local subnets apart already.
		own = slices.DeleteFunc(slices.Clone(all[i].Addrs), func(p netip.Prefix) bool { return p.Addr().Is6() && p.Addr().IsLinkLocalUnicast() })
	}
	before := t.shared[link]
	for _, p := range own {
		same := func(q netip.Prefix) bool { return q.Masked() == p.Masked() }
		elsewhere := func(k netmon.Link) bool { return k.Name != link && !k.Loopback && slices.ContainsFunc(k.Addrs, same) }
		if !p.IsSingleIP() && (slices.ContainsFunc(before, same) || slices.ContainsFunc(all, elsewhere)) {
			now = append(now, p)
		}
	}
	for _, p := range before {
		if !slices.ContainsFunc(own, func(q netip.Prefix) bool { return q.Addr().Is4() == p.Addr().Is4() }) {
			now = append(now, p)
		}
	}
	if len(now) == 0 {
		delete(t.shared, link)
		return nil
	}
	slices.SortStableFunc(now, func(p, q netip.Prefix) int { return q.Bits() - p.Bits() })
	if t.shared == nil {
		t.shared = make(map[string][]netip.Prefix)
	}
	if len(t.shared) >= maxGone+len(all) {
		maps.DeleteFunc(t.shared, func(name string, _ []netip.Prefix) bool { return find(name) < 0 })
	}
	t.shared[link] = now
	return now
}

// Dial connects over TCP to address, which was discovered on link, as decided by [Table.Pin].
func (t *Table) Dial(ctx context.Context, link, address string) (net.Conn, error) {
	if t.System == nil {
		t = &Table{System: system.From(ctx), Fixed: t.Fixed}
	}
	a, _ := netip.ParseAddrPort(address)
	local, pinned := t.Pin(link, a.Addr())
	if !pinned {
		link = ""
	}
	return t.System.Dial(ctx, link, local, address)
}
