package stored

import (
	"bytes"
	"encoding/json"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// These types are the format of the zones.
type (
	zoneDB struct {
		Groups  []zoneGroup `json:"groups,omitempty"`
		Aliases []zone      `json:"aliases,omitempty"`
	}
	zoneGroup struct {
		Originator fabrics.NQN `json:"originator,omitempty"`
		Name       string      `json:"name"`
		Generation uint32      `json:"generation"`
		Inactive   bool        `json:"inactive,omitempty"`
		Zones      []zone      `json:"zones,omitempty"`
	}
	zone struct {
		Name       string       `json:"name"`
		Hosts      []zoneMember `json:"hosts,omitempty"`
		Subsystems []zoneMember `json:"subsystems,omitempty"`
		Aliases    []string     `json:"aliases,omitempty"`
	}
	zoneMember struct {
		NQN  fabrics.NQN `json:"nqn"`
		Addr netip.Addr  `json:"addr,omitzero"`
		Port uint16      `json:"port,omitempty"`
		UDP  bool        `json:"udp,omitempty"`
	}
)

// EncodeZones returns the stored form of db, which must be valid. It is a JSON object.
func EncodeZones(db zoning.DB) ([]byte, error) {
	if err := db.Validate(); err != nil {
		return nil, err
	}
	member := func(m zoning.Member) zoneMember { return zoneMember(m) }
	encode := func(z zoning.Zone) zone {
		return zone{z.Name, convert(z.Hosts, member), convert(z.Subsystems, member), z.Aliases}
	}
	return json.Marshal(zoneDB{
		convert(db.Groups, func(g zoning.Group) zoneGroup {
			return zoneGroup{g.ID.Originator, g.ID.Name, g.Generation, g.Inactive, convert(g.Zones, encode)}
		}),
		convert(db.Aliases, func(a zoning.Alias) zone {
			return encode(zoning.Zone{Name: a.Name, Hosts: a.Hosts, Subsystems: a.Subsystems})
		}),
	})
}

// DecodeZones returns the zones. An error means that they have something of a later
// release. That is never ignored, since it might narrow a zone.
func DecodeZones(data []byte) (zoning.DB, error) {
	var db zoneDB
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&db); err != nil {
		return zoning.DB{}, err
	}
	member := func(m zoneMember) zoning.Member { return zoning.Member(m) }
	decode := func(z zone) zoning.Zone {
		return zoning.Zone{Name: z.Name, Hosts: convert(z.Hosts, member), Subsystems: convert(z.Subsystems, member), Aliases: z.Aliases}
	}
	return zoning.DB{
		Groups: convert(db.Groups, func(g zoneGroup) zoning.Group {
			id := zoning.GroupID{Originator: g.Originator, Name: g.Name}
			return zoning.Group{ID: id, Generation: g.Generation, Inactive: g.Inactive, Zones: convert(g.Zones, decode)}
		}),
		Aliases: convert(db.Aliases, func(a zone) zoning.Alias {
			return zoning.Alias{Name: a.Name, Hosts: convert(a.Hosts, member), Subsystems: convert(a.Subsystems, member)}
		}),
	}, nil
}
