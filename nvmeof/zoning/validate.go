package zoning

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Limits. A name is printable ASCII and not empty. A member of an alias counts once
// for each zone that names the alias.
const (
	MaxGroupNameLen = 29      // characters in the name of a group
	MaxNameLen      = 123     // characters in the name of a zone or an alias
	MaxZones        = 65_535  // zones in a group, and aliases in a DB
	MaxZoneMembers  = 65_535  // members of a zone or an alias
	MaxMembers      = 262_144 // members of all the zones of a group, and of all aliases
)

// maxOperatorMembers bounds all the operator's groups together, since aliases let a short
// file stand for any number of members.
const maxOperatorMembers = 4 * MaxMembers

// Validate reports whether id can name a group. Its error wraps [fabrics.ErrInvalid],
// as do those of the other Validate methods.
func (id GroupID) Validate() error {
	if id.Originator != "" {
		if _, err := fabrics.ParseNQN(string(id.Originator)); err != nil {
			return fmt.Errorf("originator: %w", err)
		}
	}
	return checkName("group", id.Name, MaxGroupNameLen)
}

// Validate reports whether g is valid on its own, and so names no alias.
func (g Group) Validate() error {
	_, err := g.validate(nil)
	return err
}

// Validate reports whether all of db is valid, and has the aliases that it names.
func (db DB) Validate() error {
	sizes, total := make(map[string]int, len(db.Aliases)), 0
	for _, a := range db.Aliases {
		if err := a.validate(sizes); err != nil {
			return err
		}
		total += sizes[a.Name]
	}
	if err := cmp.Or(checkCount("aliases", len(db.Aliases), MaxZones), checkCount("members of aliases", total, MaxMembers)); err != nil {
		return err
	}
	seen, members := make(map[GroupID]bool, len(db.Groups)), 0
	for _, g := range db.Groups {
		if seen[g.ID] {
			return fmt.Errorf("%w group %v: it is there twice", fabrics.ErrInvalid, g.ID)
		}
		seen[g.ID] = true
		size, err := g.validate(sizes)
		if g.ID.Originator == "" {
			members += size
		}
		if err := cmp.Or(err, checkCount("members of the operator's groups", members, maxOperatorMembers)); err != nil {
			return err
		}
	}
	return nil
}

// validate checks a, and adds its size to those of the aliases before it.
func (a Alias) validate(sizes map[string]int) error {
	if _, twice := sizes[a.Name]; twice {
		return fmt.Errorf("%w alias %q: it is there twice", fabrics.ErrInvalid, a.Name)
	}
	sizes[a.Name] = len(a.Hosts) + len(a.Subsystems)
	return checkList("alias", a.Name, a.Hosts, a.Subsystems, sizes[a.Name])
}

// validate checks g, and returns how many members it has.
func (g Group) validate(aliases map[string]int) (int, error) {
	if err := g.ID.Validate(); err != nil {
		return 0, err
	}
	if g.ID.Originator != "" {
		if aliases = nil; g.Inactive {
			return 0, fmt.Errorf("%w group %v: only the operator's can be inactive", fabrics.ErrInvalid, g.ID)
		}
	}
	err := checkCount("zones", len(g.Zones), MaxZones)
	seen, total := make(map[string]bool, min(len(g.Zones), MaxZones)), 0
	for i := 0; err == nil && i < len(g.Zones); i++ {
		size, zoneErr := g.Zones[i].validate(seen, aliases)
		total += size
		err = cmp.Or(zoneErr, checkCount("members", total, MaxMembers))
	}
	if err != nil {
		return 0, fmt.Errorf("group %v: %w", g.ID, err)
	}
	return total, nil
}

// validate checks z, adds its name to those seen, and returns how many members it has.
func (z Zone) validate(seen map[string]bool, aliases map[string]int) (size int, err error) {
	if seen[z.Name] {
		return 0, fmt.Errorf("%w zone %q: it is there twice", fabrics.ErrInvalid, z.Name)
	}
	seen[z.Name], size = true, len(z.Hosts)+len(z.Subsystems)
	for _, name := range z.Aliases {
		n, ok := aliases[name]
		if !ok {
			return 0, fmt.Errorf("%w zone %.128q: there is no alias %.128q", fabrics.ErrInvalid, z.Name, name)
		}
		size += max(n, 1)
	}
	return size, checkList("zone", z.Name, z.Hosts, z.Subsystems, size)
}

// checkList checks what a zone and an alias have in common.
func checkList(what, name string, hosts, subsystems []Member, size int) error {
	if err := checkName(what, name, MaxNameLen); err != nil {
		return err
	}
	err := checkCount("members", size, MaxZoneMembers)
	for i := 0; err == nil && i < len(hosts); i++ {
		err = hosts[i].validate(true)
	}
	for i := 0; err == nil && i < len(subsystems); i++ {
		err = subsystems[i].validate(false)
	}
	if err != nil {
		return fmt.Errorf("%s %q: %w", what, name, err)
	}
	return nil
}

func (m Member) validate(host bool) error {
	_, err := fabrics.ParseNQN(string(m.NQN))
	switch a := m.Addr; {
	case err != nil:
		return err
	case host && (m.Port != 0 || m.UDP):
		err = errors.New("a host is known by the IP address of its TCP connection alone")
	case !a.IsValid() && (m.Port != 0 || m.UDP):
		err = errors.New("a port or a protocol needs an address")
	case a.Zone() != "" || a.Is4In6() || a.IsUnspecified() || a.IsMulticast():
		err = fmt.Errorf("address %q must be unicast, and have no zone and no mapped form", a)
	default:
		return nil
	}
	return fmt.Errorf("%w member %q: %w", fabrics.ErrInvalid, string(m.NQN), err)
}

func checkName(what, name string, limit int) error {
	if name == "" || !nvme.FitsASCII(name, limit) {
		return fmt.Errorf("%w %s name %.128q: must be 1 to %d characters of printable ASCII", fabrics.ErrInvalid, what, name, limit)
	}
	return nil
}

func checkCount(what string, n, limit int) error {
	if n > limit {
		return fmt.Errorf("%w number of %s: %d is more than %d", fabrics.ErrInvalid, what, n, limit)
	}
	return nil
}
