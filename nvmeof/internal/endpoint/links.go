package endpoint

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// linksTTL is how long a reading of the interfaces is used.
const linksTTL = time.Second

// Links tells which link an address is on. The zero value asks the system. It is
// safe for concurrent use.
type Links struct {
	// Fixed, if set, stands for the machine's interfaces.
	Fixed []netmon.Link

	mu    sync.Mutex
	links []netmon.Link
	read  time.Time
}

func (l *Links) all() []netmon.Link {
	if l.Fixed != nil {
		return l.Fixed
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.read) >= linksTTL {
		if links, err := netmon.Links(); err == nil { // else the last reading is the best there is
			l.links, l.read = links, time.Now()
		}
	}
	return l.links
}

// Of returns the link that has the address a, or "" if it is not this machine's.
func (l *Links) Of(a netip.Addr) string {
	if a.Zone() != "" {
		return a.Zone()
	}
	a = a.Unmap()
	for _, link := range l.all() {
		if slices.ContainsFunc(link.Addrs, func(p netip.Prefix) bool { return p.Addr() == a || link.Loopback && p.Contains(a) }) {
			return link.Name
		}
	}
	return ""
}

// On reports whether a is reached on the link without a router.
func (l *Links) On(link string, a netip.Addr) bool {
	if a.Zone() != "" {
		return a.Zone() == link && a.IsLinkLocalUnicast()
	}
	return slices.ContainsFunc(l.all(), func(k netmon.Link) bool {
		return k.Name == link && slices.ContainsFunc(k.Addrs, func(p netip.Prefix) bool { return p.Contains(a.Unmap()) })
	})
}
