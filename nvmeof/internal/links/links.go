// Package links relates addresses to this machine's network interfaces.
package links

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// ttl is how long a reading of the interfaces is used.
const ttl = time.Second

// A Table tells which link an address is on. It is safe for concurrent use.
type Table struct {
	// System is the machine. Nil is this one, or in Dial that of the context.
	System system.System

	// Fixed, if set, stands for the machine's interfaces.
	Fixed []netmon.Link

	mu    sync.Mutex
	links []netmon.Link
	read  time.Time

	shared map[string][]netip.Prefix // by link, its addresses in subnets that another has too
}

func (t *Table) all() []netmon.Link {
	if t.Fixed != nil {
		return t.Fixed
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.read) >= ttl {
		if links, err := cmp.Or(t.System, system.Local).Links(); err == nil { // else the last reading is the best there is
			t.links, t.read = links, time.Now()
		}
	}
	return t.links
}

// Refresh makes the next question read the interfaces again.
func (t *Table) Refresh() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.read = time.Time{}
}

// Of returns the link that has the address a, or "" if it is not this machine's.
func (t *Table) Of(a netip.Addr) string {
	if a.Zone() != "" {
		return a.Zone()
	}
	return Holder(t.all(), a)
}

// Holder returns the one of all that has the address a, or "". Loopback has all of its
// subnets but for the addresses of other links.
func Holder(all []netmon.Link, a netip.Addr) (link string) {
	zone, a := a.Zone(), a.WithZone("").Unmap()
	for _, l := range all {
		for _, p := range l.Addrs {
			switch {
			case zone != "" && zone != l.Name:
			case p.Addr() == a:
				return l.Name
			case l.Loopback && p.Contains(a):
				link = l.Name
			}
		}
	}
	return link
}

// On reports whether a is reached on the link without a router.
func (t *Table) On(link string, a netip.Addr) bool {
	if a.Zone() != "" {
		return a.Zone() == link && a.IsLinkLocalUnicast()
	}
	return slices.ContainsFunc(t.all(), func(k netmon.Link) bool {
		return k.Name == link && slices.ContainsFunc(k.Addrs, func(p netip.Prefix) bool { return p.Contains(a.Unmap()) })
	})
}

// Toward returns the link with the narrowest subnet that holds a, or "" if there is
// none or several.
func (t *Table) Toward(a netip.Addr) (link string) {
	bits := -1
	for _, k := range t.all() {
		for _, p := range k.Addrs {
			switch {
			case p.Bits() < bits || !p.Contains(a.Unmap()):
			case p.Bits() > bits:
				link, bits = k.Name, p.Bits()
			case link != k.Name:
				link = ""
			}
		}
	}
	return link
}

// Route returns the link that the routes choose for a now, or "" if they choose none.
// Nothing is sent.
func (t *Table) Route(a netip.Addr) string {
	return t.Of(cmp.Or(t.System, system.Local).Source(a))
}

// Has reports whether the machine has a link now.
func (t *Table) Has(link string) bool {
	t.Refresh()
	return slices.ContainsFunc(t.all(), func(k netmon.Link) bool { return k.Name == link })
}
