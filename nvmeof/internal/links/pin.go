package links

import (
	"context"
	"net"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// maxShared bounds the links whose shared subnets are remembered.
const maxShared = 1024

// Pin reports whether a peer at a, heard of on link, has to be reached through that
// link by name, and if so gives our address there. That is when a is in a subnet of
// both that link and another, where the routes would pick either.
//
// The answer stays while either link is without an address, so that the loss of one
// fabric does not change how the other is known.
func (t *Table) Pin(link string, a netip.Addr) (local netip.Addr, pinned bool) {
	if a = a.Unmap(); link == "" || a.Is6() && a.IsLinkLocalUnicast() || t.Of(a) != "" {
		return netip.Addr{}, false // a zone says it already, and our own address is on no link
	}
	all := t.all()
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := slices.IndexFunc(all, func(k netmon.Link) bool { return k.Name == link }); i >= 0 {
		t.review(all[i], all)
	}
	for _, p := range t.shared[link] {
		if p.Contains(a) {
			return p.Addr(), true
		}
	}
	return netip.Addr{}, false
}

// review brings the shared subnets of k up to date. The caller holds t.mu.
func (t *Table) review(k netmon.Link, all []netmon.Link) {
	var now []netip.Prefix
	before := t.shared[k.Name]
	own := slices.DeleteFunc(slices.Clone(k.Addrs), func(p netip.Prefix) bool { return p.Addr().Is6() && p.Addr().IsLinkLocalUnicast() })
	for _, p := range own {
		if slices.ContainsFunc(before, p.Overlaps) ||
			slices.ContainsFunc(all, func(o netmon.Link) bool { return o.Name != k.Name && slices.ContainsFunc(o.Addrs, p.Overlaps) }) {
			now = append(now, p)
		}
	}
	for _, p := range before {
		if !slices.ContainsFunc(own, func(q netip.Prefix) bool { return q.Addr().Is4() == p.Addr().Is4() }) {
			now = append(now, p)
		}
	}
	if t.shared == nil || len(t.shared) >= maxShared {
		t.shared = make(map[string][]netip.Prefix)
	}
	t.shared[k.Name] = now
}

// Dial connects over TCP to address, which was heard of on link, heeding
// [Table.Pin].
func (t *Table) Dial(ctx context.Context, link, address string) (net.Conn, error) {
	var d net.Dialer
	a, _ := netip.ParseAddrPort(address)
	if local, pinned := t.Pin(link, a.Addr()); pinned {
		d.LocalAddr, d.Control = &net.TCPAddr{IP: local.AsSlice()}, bindTo(link)
	}
	return d.DialContext(ctx, "tcp", address)
}
