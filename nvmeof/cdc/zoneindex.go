package cdc

import (
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A zoneIndex is one state of the zones, as the logs' filters need it. It never changes.
type zoneIndex struct {
	db                zoning.DB
	active            map[zoneID]*activeZone
	hosts, subsystems map[fabrics.NQN][]zoneMember

	// opensForeign is [Config.AllowForeignZone].
	opensForeign func(fabrics.NQN, Listing) bool
}

type zoneID struct {
	group zoning.GroupID
	name  string
}

// An activeZone is a zone that is in force, with the members of its aliases.
type activeZone struct {
	originator        fabrics.NQN
	hosts, subsystems []zoning.Member
}

type zoneMember struct {
	*zoning.Member
	zone *activeZone
}

// newZoneIndex keeps db, which must be valid.
func newZoneIndex(db zoning.DB, opensForeign func(fabrics.NQN, Listing) bool) *zoneIndex {
	x := &zoneIndex{db: db, active: activeZones(db), opensForeign: opensForeign}
	x.hosts = byMember(x.active, func(z *activeZone) []zoning.Member { return z.hosts })
	x.subsystems = byMember(x.active, func(z *activeZone) []zoning.Member { return z.subsystems })
	return x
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
			a := &activeZone{g.ID.Originator, slices.Clip(z.Hosts), slices.Clip(z.Subsystems)}
			for _, name := range z.Aliases {
				a.hosts, a.subsystems = append(a.hosts, aliases[name].Hosts...), append(a.subsystems, aliases[name].Subsystems...)
			}
			active[zoneID{g.ID, z.Name}] = a
		}
	}
	return active
}

func byMember(zones map[zoneID]*activeZone, members func(*activeZone) []zoning.Member) map[fabrics.NQN][]zoneMember {
	var n int
	for _, z := range zones {
		n += len(members(z))
	}
	index := make(map[fabrics.NQN][]zoneMember, n)
	for _, z := range zones {
		list := members(z)
		for i, m := range list {
			index[m.NQN] = append(index[m.NQN], zoneMember{&list[i], z})
		}
	}
	return index
}

// opens reports whether a subsystem member stands for an entry. A DDC must add its zone
// before it registers the subsystem, so whose that is can only be decided here.
func (x *zoneIndex) opens(m zoneMember, l Listing) bool {
	by := m.zone.originator
	return m.MatchesEntry(l.Entry) && (by == "" || by == l.Owner || x.opensForeign != nil && x.opensForeign(by, l))
}

// entriesOf returns the test for the entries that are zoned with a peer.
func (x *zoneIndex) entriesOf(p nvmetcp.Peer) func(Listing) bool {
	zones := make(map[*activeZone]bool)
	for _, m := range x.hosts[p.Host.NQN] {
		zones[m.zone] = zones[m.zone] || m.MatchesHost(p.Host.NQN, p.Remote.Addr())
	}
	return func(l Listing) bool {
		return len(zones) > 0 && slices.ContainsFunc(x.subsystems[l.Entry.NQN], func(m zoneMember) bool { return zones[m.zone] && x.opens(m, l) })
	}
}

// hostsOf returns the test for the hosts that are zoned with a subsystem of some records.
func (x *zoneIndex) hostsOf(records []Record) func(HostListing) bool {
	zones := make(map[*activeZone]bool)
	for _, r := range records {
		for _, e := range r.Entries {
			for _, m := range x.subsystems[e.NQN] {
				zones[m.zone] = zones[m.zone] || x.opens(m, Listing{e, r.NQN})
			}
		}
	}
	return func(l HostListing) bool {
		nqn := l.Entry.Host.NQN
		return len(zones) > 0 && slices.ContainsFunc(x.hosts[nqn], func(m zoneMember) bool { return zones[m.zone] && m.MatchesHost(nqn, l.Entry.Addr) })
	}
}

// concerned returns the hosts whose view may differ between x and next.
func (x *zoneIndex) concerned(next *zoneIndex) map[fabrics.NQN]bool {
	hosts := make(map[fabrics.NQN]bool)
	for _, pair := range [][2]*zoneIndex{{x, next}, {next, x}} {
		for id, z := range pair[0].active {
			stays := make(map[zoning.Member]bool)
			if other := pair[1].active[id]; other != nil && slices.Equal(z.subsystems, other.subsystems) {
				if slices.Equal(z.hosts, other.hosts) {
					continue
				}
				for _, m := range other.hosts {
					stays[m] = true
				}
			}
			for _, m := range z.hosts {
				if !stays[m] {
					hosts[m.NQN] = true
				}
			}
		}
	}
	return hosts
}
