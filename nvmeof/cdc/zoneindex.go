package cdc

import (
	"maps"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A zoneIndex is one state of the zones, as the logs' filters need it. It never changes.
type zoneIndex struct {
	db         zoning.DB
	active     map[zoneID]*activeZone
	hosts      memberIndex
	subsystems func() memberIndex // made when it is first needed, since it is the largest

	// opensForeign is [Config.AllowForeignZone].
	opensForeign func(fabrics.NQN, Listing) bool
}

type zoneID struct {
	group zoning.GroupID
	name  string
}

// An activeZone is a zone that is enforced, with the members of its aliases.
type activeZone struct {
	originator        fabrics.NQN
	hosts, subsystems []zoning.Member
	own               func() memberIndex // of its subsystems alone
}

type memberIndex map[fabrics.NQN][]zoneMember

type zoneMember struct {
	*zoning.Member
	zone *activeZone
}

// newZoneIndex keeps db, which must be valid.
func newZoneIndex(db zoning.DB, opensForeign func(fabrics.NQN, Listing) bool) *zoneIndex {
	x := &zoneIndex{db: db, active: activeZones(db), opensForeign: opensForeign}
	all := slices.Collect(maps.Values(x.active))
	x.hosts = byMember(all, func(z *activeZone) []zoning.Member { return z.hosts })
	x.subsystems = bySubsystem(all...)
	return x
}

func bySubsystem(zones ...*activeZone) func() memberIndex {
	return sync.OnceValue(func() memberIndex {
		return byMember(zones, func(z *activeZone) []zoning.Member { return z.subsystems })
	})
}

func activeZones(db zoning.DB) map[zoneID]*activeZone {
	aliases := make(map[string]zoning.Alias, len(db.Aliases))
	for _, a := range db.Aliases {
		aliases[a.Name] = a
	}
	active := make(map[zoneID]*activeZone)
	for _, g := range db.Groups {
		if g.Inactive {
			continue
		}
		for _, z := range g.Zones {
			a := &activeZone{originator: g.ID.Originator, hosts: slices.Clip(z.Hosts), subsystems: slices.Clip(z.Subsystems)}
			for _, name := range z.Aliases {
				a.hosts, a.subsystems = append(a.hosts, aliases[name].Hosts...), append(a.subsystems, aliases[name].Subsystems...)
			}
			a.own, active[zoneID{g.ID, z.Name}] = bySubsystem(a), a
		}
	}
	return active
}

func byMember(zones []*activeZone, members func(*activeZone) []zoning.Member) memberIndex {
	var n int
	for _, z := range zones {
		n += len(members(z))
	}
	index := make(memberIndex, n)
	for _, z := range zones {
		list := members(z)
		for i, m := range list {
			index[m.NQN] = append(index[m.NQN], zoneMember{&list[i], z})
		}
	}
	return index
}

// opens reports whether a subsystem member reveals an entry. A DDC must add its zone before
// it registers the subsystem, so the entry's owner can be checked only here, and not when
// the zone is added.
func (x *zoneIndex) opens(m zoneMember, l *Listing) bool {
	by := m.zone.originator
	return m.MatchesEntry(l.Entry) && (by == "" || by == l.Owner || x.opensForeign != nil && x.opensForeign(by, *l))
}

// fewZones is the most zones for which asking each zone's own index is faster than asking
// the index of all zones.
const fewZones = 4

// entriesOf returns the test for the entries that are zoned with a peer.
func (x *zoneIndex) entriesOf(p nvmetcp.Peer) func(Listing) bool {
	zones := make(map[*activeZone]bool)
	for _, m := range x.hosts[p.Host.NQN] {
		if m.MatchesHost(p.Host.NQN, p.Remote.Addr()) {
			zones[m.zone] = true
		}
	}
	var indexes []memberIndex
	if len(zones) > fewZones {
		indexes = append(indexes, x.subsystems())
	} else {
		for z := range zones {
			indexes = append(indexes, z.own())
		}
	}
	return func(l Listing) bool {
		for _, index := range indexes {
			for _, m := range index[l.Entry.NQN] {
				if zones[m.zone] && x.opens(m, &l) {
					return true
				}
			}
		}
		return false
	}
}

// hostsOf returns the test for the hosts that are zoned with a subsystem of some records.
func (x *zoneIndex) hostsOf(records []Record) func(HostListing) bool {
	zones := sync.OnceValue(func() map[*activeZone]bool {
		zones := make(map[*activeZone]bool)
		for _, r := range records {
			for _, e := range r.Entries {
				for _, m := range x.subsystems()[e.NQN] {
					zones[m.zone] = zones[m.zone] || x.opens(m, &Listing{e, r.NQN})
				}
			}
		}
		return zones
	})
	return func(l HostListing) bool {
		nqn := l.Entry.Host.NQN
		return len(zones()) > 0 && slices.ContainsFunc(x.hosts[nqn], func(m zoneMember) bool { return zones()[m.zone] && m.MatchesHost(nqn, l.Entry.Addr) })
	}
}

// concerned returns the hosts whose view may differ between x and next.
func (x *zoneIndex) concerned(next *zoneIndex) map[fabrics.NQN]bool {
	hosts := make(map[fabrics.NQN]bool)
	note := func(members, but []zoning.Member) {
		stays := make(map[zoning.Member]bool, len(but))
		for _, m := range but {
			stays[m] = true
		}
		for _, m := range members {
			if !stays[m] {
				hosts[m.NQN] = true
			}
		}
	}
	for id, was := range x.active {
		switch is := next.active[id]; {
		case is == nil:
			note(was.hosts, nil)
		case !sameMembers(was.subsystems, is.subsystems):
			note(slices.Concat(was.hosts, is.hosts), nil)
		case !sameMembers(was.hosts, is.hosts):
			note(was.hosts, is.hosts)
			note(is.hosts, was.hosts)
		}
	}
	for id, is := range next.active {
		if x.active[id] == nil {
			note(is.hosts, nil)
		}
	}
	return hosts
}

// sameMembers is slices.Equal, but does not read a list that both share.
func sameMembers(a, b []zoning.Member) bool {
	return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0] || slices.Equal(a, b))
}
