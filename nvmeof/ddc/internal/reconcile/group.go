package reconcile

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A group is the content of a zone group: the hosts, sorted, that may see each port of a
// subsystem. It does not change once it is made.
type group map[zoning.Member][]fabrics.NQN

// memberOf returns the zone member for e. The member includes the address, because each
// export has its own hosts, and a partner's zones must not reveal our ports.
func memberOf(e fabrics.Entry) zoning.Member {
	return zoning.Member{NQN: e.NQN, Addr: e.Addr.Addr(), Port: e.Addr.Port(), UDP: e.Transport == fabrics.RoCE}
}

func (g group) equal(o group) bool { return maps.EqualFunc(g, o, slices.Equal) }

func (g group) add(m zoning.Member, hosts []fabrics.NQN) {
	hosts = slices.Concat(g[m], hosts)
	slices.Sort(hosts)
	g[m] = slices.Compact(hosts)
}

func groupOf(zones []zoning.Zone) group {
	g := make(group)
	for _, z := range zones {
		var hosts []fabrics.NQN
		for _, h := range z.Hosts {
			hosts = append(hosts, h.NQN)
		}
		for _, m := range z.Subsystems {
			g.add(m, hosts)
		}
	}
	return g
}

// zones returns a zone for each set of hosts, in an order that is always the same.
func (g group) zones() (zones []zoning.Zone) {
	members := slices.SortedFunc(maps.Keys(g), func(a, b zoning.Member) int {
		return cmp.Or(slices.Compare(g[a], g[b]), cmp.Compare(a.NQN, b.NQN), a.Addr.Compare(b.Addr), cmp.Compare(a.Port, b.Port))
	})
	for i, m := range members {
		if i == 0 || !slices.Equal(g[m], g[members[i-1]]) || len(zones[len(zones)-1].Subsystems)+len(g[m]) >= zoning.MaxZoneMembers {
			z := zoning.Zone{Name: fmt.Sprint("zone", len(zones)+1)}
			for _, host := range g[m] {
				z.Hosts = append(z.Hosts, zoning.Member{NQN: host})
			}
			zones = append(zones, z)
		}
		last := &zones[len(zones)-1]
		last.Subsystems = append(last.Subsystems, m)
	}
	return zones
}

// GroupID returns the zone group of this controller. Partners under one NQN each have
// their own.
func (s *State) GroupID() zoning.GroupID {
	if s.Sole {
		return zoning.GroupID{Name: "exports"}
	}
	digest := sha256.Sum256([]byte(s.Name))
	return zoning.GroupID{Name: fmt.Sprintf("exports-%x", digest[:8])}
}
