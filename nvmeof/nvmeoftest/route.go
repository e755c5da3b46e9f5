package nvmeoftest

import (
	"cmp"
	"net/netip"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// A route is the way that a machine's packets take to an address.
type route struct {
	source  netip.Addr
	out, in string   // the links at both ends
	to      *Machine // nil if nobody answers
}

// route finds the way to dst, keeping to link and local where they are given. The error
// is what the machine can tell without sending anything.
func (m *Machine) route(link string, local, dst netip.Addr) (r route, err error) {
	link, local, dst = cmp.Or(link, dst.Zone()), bare(local), bare(dst)
	switch own := links.Holder(m.links, dst); {
	case link != "" && m.link(link) == nil:
		return r, syscall.ENODEV
	case local.IsValid() && links.Holder(m.links, local) == "":
		return r, syscall.EADDRNOTAVAIL
	case link == "" && isLinkLocal(dst):
		return r, syscall.EINVAL
	case own != "" && (link == "" || link == own):
		return route{cmp.Or(local, dst), own, own, m}, nil
	}
	// The narrowest subnet wins, and of equal ones the first, with or without a carrier.
	const none, defaultRoute = -2, -1
	f, bits := m.fabric, none
	for _, l := range m.links {
		for _, p := range l.Addrs {
			switch {
			case l.Loopback, link != "" && link != l.Name, p.Addr().Is4() != dst.Is4():
			case p.Contains(dst) && p.Bits() > bits:
				r.source, r.out, bits = p.Addr(), l.Name, p.Bits()
			case bits == none && slices.Contains(f.routed, l.Name) && !isLinkLocal(p.Addr()) && !isLinkLocal(dst):
				r.source, r.out, bits = p.Addr(), l.Name, defaultRoute
			}
		}
	}
	if bits == none {
		return r, syscall.ENETUNREACH
	}
	r.source = cmp.Or(local, r.source)
	candidates := []string{r.out}
	if bits == defaultRoute {
		candidates = f.routed
	}
	for _, in := range candidates {
		for _, to := range slices.Backward(f.holders[place{in, dst}]) {
			if f.passes(m, r.out, to, in) {
				r.in, r.to = in, to
				return r, nil
			}
		}
	}
	return r, nil
}

// blocks reports whether a firewall stands between two addresses.
func (f *Fabric) blocks(a, b netip.Addr) bool { return f.blocked[bare(a)] || f.blocked[bare(b)] }

func isLinkLocal(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() }

// zoned returns a as it is known on a link.
func zoned(a netip.Addr, link string) netip.Addr {
	if a = bare(a); isLinkLocal(a) {
		return a.WithZone(link)
	}
	return a
}

func addrsOf(l netmon.Link) (all []netip.Addr) {
	for _, p := range l.Addrs {
		all = append(all, p.Addr())
	}
	return all
}

// globalAddrs returns the addresses that DNS can give out, of some links or else of all.
func (m *Machine) globalAddrs(only []string) (all []netip.Addr) {
	for _, l := range m.links {
		if !l.Loopback && covers(only, l.Name) {
			all = append(all, slices.DeleteFunc(addrsOf(l), isLinkLocal)...)
		}
	}
	return all
}

// covers reports whether link is among those that are named. Naming none means all
// but loopback.
func covers(named []string, link string) bool {
	return len(named) == 0 && link != loopback || slices.Contains(named, link)
}
