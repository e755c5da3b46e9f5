package unicast

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// An addrSnapshot holds this machine's addresses, which it reads when first needed.
type addrSnapshot struct {
	*Client
	links func() ([]netmon.Link, error)
}

func (c *Client) snapshotAddrs() addrSnapshot {
	return addrSnapshot{c, sync.OnceValues(c.system.links)}
}

// prefixes returns the addresses of the named links, or of all, that are up.
func (s addrSnapshot) prefixes(names []string) ([]netip.Prefix, error) {
	links, err := s.links()
	var prefixes []netip.Prefix
	for _, link := range links {
		if link.Up && (len(names) == 0 || slices.Contains(names, link.Name)) {
			prefixes = append(prefixes, link.Addrs...)
		}
	}
	return prefixes, err
}

// hostAddrs returns the addresses of the host of p, which others share.
func (s addrSnapshot) hostAddrs(p *plan, others []*plan) ([]netip.Addr, error) {
	all, err := s.planAddrs(p)
	if err != nil {
		return nil, err
	}
	for _, other := range others {
		addrs, _ := s.planAddrs(other) // the error is that one's to report
		all = append(all, addrs...)
	}
	return s.publishable(all), nil
}

// planAddrs returns the addresses that p alone gives its host.
func (s addrSnapshot) planAddrs(p *plan) ([]netip.Addr, error) {
	if !p.follows() {
		return slices.Clone(p.service.Addrs), nil
	}
	prefixes, err := s.prefixes(p.links)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoAddress, err)
	}
	var addrs []netip.Addr
	for _, p := range prefixes {
		addrs = append(addrs, p.Addr())
	}
	if usable := s.publishable(addrs); usable != nil {
		return usable, nil
	}
	return nil, fmt.Errorf("%w: the links in use have %v, and loopback and link-local addresses go into DNS only when allowed", ErrNoAddress, addrs)
}
