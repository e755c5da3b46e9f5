package engine

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// placeReverse gives each of the link's own addresses a PTR record that names
// the node's host, if that is configured (§4).
func (l *link) placeReverse() {
	old := l.reverse
	l.reverse = nil
	for _, p := range l.Addrs {
		if !l.e.cfg.Reverse {
			break
		}
		n := newName(reverseName, reverseOf(p.Addr()))
		c := l.claims[n.key]
		if c == nil {
			c = n.claimOn(l)
			c.dependOn(l.e.hosts[l.e.cfg.Host.Canonical()].claimOn(l), ownAddrs)
			c.rebuild()
		}
		l.reverse = append(l.reverse, c)
	}
	for _, c := range old {
		if !slices.Contains(l.reverse, c) {
			c.drop()
		}
	}
}

var (
	inAddrArpa = dnssd.MustParseName("in-addr.arpa")
	ip6Arpa    = dnssd.MustParseName("ip6.arpa")
)

// reverseOf returns the name of an address (RFC 1035 §3.5, RFC 3596 §2.5).
func reverseOf(a netip.Addr) dnssd.Name {
	var labels []string
	zone := inAddrArpa
	for _, b := range slices.Backward(a.AsSlice()) {
		if a.Is4() {
			labels = append(labels, strconv.Itoa(int(b)))
		} else {
			labels, zone = append(labels, fmt.Sprintf("%x", b&0xf), fmt.Sprintf("%x", b>>4)), ip6Arpa
		}
	}
	n, _ := zone.Child(labels...)
	return n
}

// inScope reports whether n may be asked for by multicast (§3, §4, §13).
func inScope(n dnssd.Name) bool { return n.Within(local) || n.Within(inAddrArpa) || n.Within(ip6Arpa) }
