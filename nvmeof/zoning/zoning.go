// Package zoning has the values of Fabric Zoning (§8.3.2.3), by which a centralized
// discovery controller (CDC) shows each host only its own subsystems.
//
// A [Zone] lets its hosts discover its subsystems. A [Group] is the zones that are replaced
// together, and a [DB] is all the groups of one CDC. A host sees the union of its zones; no
// zone can deny access. Package cdc enforces the zones, and package nvmetcp carries a group
// between a direct discovery controller (DDC) and a CDC.
//
// Section and figure numbers refer to the NVM Express Base Specification, revision 2.1.
package zoning

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A server sends these errors to its client as status codes, like those of package nvmetcp.
var (
	// ErrDisabled says that the CDC has zoning off, and so hides nothing by zone.
	ErrDisabled = errors.New("zoning is off")

	// ErrNotFound says that there is no such group.
	ErrNotFound = errors.New("no such zone group")

	// ErrLocked says that someone else is changing the group. A later try may succeed.
	ErrLocked = errors.New("the zone group is being changed")
)

// A Member is a host or a subsystem in a zone (Figures 684 to 693). Only NQN is required.
type Member struct {
	NQN fabrics.NQN

	// Addr narrows the member to a host that connects to the CDC from this address, or
	// to the entries of a subsystem that have it. It has no IPv6 zone.
	Addr netip.Addr

	// Port narrows a subsystem with an Addr further.
	Port uint16

	// UDP says that a subsystem's Addr is one of RoCE, and not of TCP or iWARP.
	UDP bool
}

// MatchesHost reports whether m is the host that has an NQN and an address.
func (m Member) MatchesHost(nqn fabrics.NQN, addr netip.Addr) bool {
	return m.NQN == nqn && (!m.Addr.IsValid() || m.Addr == addr.WithZone("").Unmap())
}

// MatchesEntry reports whether m is the subsystem or referral that e describes.
func (m Member) MatchesEntry(e fabrics.Entry) bool {
	protocol := !m.Addr.IsValid() || e.Transport == fabrics.RDMA || m.UDP == (e.Transport == fabrics.RoCE)
	return protocol && m.MatchesHost(e.NQN, e.Addr.Addr()) && (m.Port == 0 || m.Port == e.Addr.Port())
}

// A Zone lets each of its hosts discover each of its subsystems. A referral is zoned as a
// subsystem is. In the host log, a DDC sees the hosts that are zoned with its subsystems.
type Zone struct {
	Name              string // unique in its group
	Hosts, Subsystems []Member

	// Aliases name further members, from [DB.Aliases]. Only the operator's groups
	// can have them.
	Aliases []string
}

// Equal reports whether z and o are the same in every field.
func (z Zone) Equal(o Zone) bool {
	return z.Name == o.Name && slices.Equal(z.Hosts, o.Hosts) && slices.Equal(z.Subsystems, o.Subsystems) &&
		slices.Equal(z.Aliases, o.Aliases)
}

// An Alias is a named list of members, which zones can share.
type Alias struct {
	Name              string
	Hosts, Subsystems []Member
}

// A GroupID identifies a group.
type GroupID struct {
	// Originator is the DDC that made the group. In a [DB] it is empty for the
	// operator's groups.
	Originator fabrics.NQN
	Name       string
}

// String returns the quoted name, and the originator if there is one.
func (id GroupID) String() string {
	if id.Originator == "" {
		return fmt.Sprintf("%.64q", id.Name)
	}
	return fmt.Sprintf("%.64q of %.256q", id.Name, string(id.Originator))
}

// A Group is a ZoneGroup: the zones that are activated and replaced together.
type Group struct {
	ID    GroupID
	Zones []Zone

	// Inactive keeps one of the operator's groups without enforcing it.
	Inactive bool

	// Generation is set by the CDC. It starts at 1 and rises with each change.
	Generation uint32
}

// Equal reports whether g and o are the same in every field but Generation.
func (g Group) Equal(o Group) bool {
	return g.ID == o.ID && g.Inactive == o.Inactive && slices.EqualFunc(g.Zones, o.Zones, Zone.Equal)
}

// Clone returns a copy of g that shares no memory with it.
func (g Group) Clone() Group {
	g.Zones = slices.Clone(g.Zones)
	for i, z := range g.Zones {
		g.Zones[i] = Zone{z.Name, slices.Clone(z.Hosts), slices.Clone(z.Subsystems), slices.Clone(z.Aliases)}
	}
	return g
}

// A DB is the whole zoning state of a CDC. The groups that are not inactive, with
// the members of their aliases, are the specification's ZoneDBActive.
type DB struct {
	Groups  []Group
	Aliases []Alias
}

// Clone returns a copy of db that shares no memory with it.
func (db DB) Clone() DB {
	db = DB{slices.Clone(db.Groups), slices.Clone(db.Aliases)}
	for i, g := range db.Groups {
		db.Groups[i] = g.Clone()
	}
	for i, a := range db.Aliases {
		db.Aliases[i] = Alias{a.Name, slices.Clone(a.Hosts), slices.Clone(a.Subsystems)}
	}
	return db
}

// Group returns the group in db that has an ID, or nil.
func (db *DB) Group(id GroupID) *Group {
	if i := slices.IndexFunc(db.Groups, func(g Group) bool { return g.ID == id }); i >= 0 {
		return &db.Groups[i]
	}
	return nil
}

// Put adds g, in place of any group with its ID.
func (db *DB) Put(g Group) {
	if old := db.Group(g.ID); old != nil {
		*old = g
	} else {
		db.Groups = append(db.Groups, g)
	}
}

// Remove removes a group, or fails with [ErrNotFound].
func (db *DB) Remove(id GroupID) error {
	if db.Group(id) == nil {
		return fmt.Errorf("%w: %v", ErrNotFound, id)
	}
	db.Groups = slices.DeleteFunc(db.Groups, func(g Group) bool { return g.ID == id })
	return nil
}

// Configure replaces the aliases and the operator's groups with those of config. The
// groups that DDCs have made stay as they are.
func (db *DB) Configure(config DB) {
	db.Groups = slices.DeleteFunc(db.Groups, func(g Group) bool { return g.ID.Originator == "" })
	for _, g := range config.Groups {
		if g.ID.Originator == "" {
			db.Groups = append(db.Groups, g)
		}
	}
	db.Aliases = config.Aliases
}
