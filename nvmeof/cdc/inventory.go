package cdc

import (
	"cmp"
	"container/list"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// An Endpoint is a host or DDC that has connected to the CDC or has a record there.
type Endpoint struct {
	NQN  fabrics.NQN
	Role fabrics.Role // NoRole for a host

	// Name is the symbolic name that it gave, or else the instance name or model of a DDC
	// that is pulled. Version is that of its software or firmware. Both are safe to print,
	// and empty until the endpoint has given them.
	Name, Version string

	// Addrs are where it has connected from, pushed from or been pulled.
	Addrs []netip.Addr

	// Pushed, Pulled and Static say how its record came about. None is set for a peer
	// that connects and never registers.
	Pushed, Pulled, Static bool

	Connected bool

	// FirstSeen and LastSeen are zero if it has not been connected since the CDC
	// started. While it is connected, LastSeen is now.
	FirstSeen, LastSeen time.Time
}

const (
	maxEndpoints     = 65_536 // the endpoints that are remembered; those seen longest ago are dropped
	maxEndpointAddrs = 16     // the most recent addresses that are remembered for each
)

// An endpointHistory holds the names, addresses and times of the endpoints that have connected.
type endpointHistory struct {
	mu    sync.Mutex
	byNQN map[fabrics.NQN]*list.Element
	order list.List // of *Endpoint, the latest last
}

// see records that an endpoint is at an address now, and merges the other fields of seen.
func (s *endpointHistory) see(seen Endpoint, at netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byNQN == nil {
		s.byNQN = make(map[fabrics.NQN]*list.Element)
	}
	place := s.byNQN[seen.NQN]
	if place == nil {
		if s.order.Len() == maxEndpoints {
			delete(s.byNQN, s.order.Remove(s.order.Front()).(*Endpoint).NQN)
		}
		place = s.order.PushBack(&Endpoint{NQN: seen.NQN, FirstSeen: time.Now()})
		s.byNQN[seen.NQN] = place
	}
	s.order.MoveToBack(place)
	e := place.Value.(*Endpoint)
	e.Role, e.Name, e.Version, e.LastSeen = cmp.Or(seen.Role, e.Role), cmp.Or(printable(seen.Name), e.Name), cmp.Or(seen.Version, e.Version), time.Now()
	if at.IsValid() && !slices.Contains(e.Addrs, at) {
		e.Addrs = append(e.Addrs[max(len(e.Addrs)+1-maxEndpointAddrs, 0):], at)
	}
}

func (s *endpointHistory) all() map[fabrics.NQN]Endpoint {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make(map[fabrics.NQN]Endpoint, len(s.byNQN))
	for nqn, place := range s.byNQN {
		e := *place.Value.(*Endpoint)
		e.Addrs = slices.Clone(e.Addrs)
		all[nqn] = e
	}
	return all
}

// Inventory returns every host and DDC that has a record, and the latest 65,536 that have
// been connected, in the order of their NQNs. What no record holds, such as the times,
// starts again when the CDC does.
func (c *CDC) Inventory() []Endpoint {
	r := c.registry
	known := r.seen.all()
	r.mu.Lock()
	for nqn, m := range r.members {
		if m.isConnected() || m.record.size() > 0 {
			known[nqn] = known[nqn].with(state{m.record, m.isConnected()})
		}
	}
	r.mu.Unlock()
	return slices.SortedFunc(maps.Values(known), func(a, b Endpoint) int { return cmp.Compare(a.NQN, b.NQN) })
}

// with returns e with the information from its record added.
func (e Endpoint) with(s state) Endpoint {
	if e.NQN, e.Connected = s.record.NQN, s.connected; s.connected {
		e.LastSeen = time.Now()
	}
	if len(s.record.Entries) > 0 {
		e.Role = fabrics.DDC
	}
	for _, k := range s.record.Contributors {
		pulled := k.origin().pulled()
		e.Pushed, e.Pulled, e.Static = e.Pushed || !pulled && !k.Static, e.Pulled || pulled, e.Static || k.Static
		if e.Name = cmp.Or(e.Name, k.Name, symbolicName(e.NQN, k.Hosts)); k.Addr.IsValid() && !slices.Contains(e.Addrs, k.Addr) {
			e.Addrs = append(e.Addrs, k.Addr)
		}
	}
	return e
}

// symbolicName returns the label that a host has among hosts, if any.
func symbolicName(nqn fabrics.NQN, hosts []fabrics.HostEntry) string {
	for _, h := range hosts {
		if h.Host.NQN == nqn && h.Label != "" {
			return h.Label
		}
	}
	return ""
}
