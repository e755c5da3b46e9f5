package zoning

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const sample = `{"zones": [
  {"name": "db",
   "hosts": ["nqn.h1", "nqn.a@b@"],
   "subsystems": ["nqn.red@[2001:db8::7]:4420/udp"]}],
 "groups": [{"name": "next", "inactive": true, "zones": [
  {"name": "www", "aliases": ["web"]}]}],
 "aliases": [{"name": "web", "hosts": ["nqn.h2@192.0.2.9"]}]}
`

func TestFile(t *testing.T) {
	want := DB{
		Groups: []Group{
			{ID: GroupID{Name: "default"}, Zones: []Zone{{
				Name: "db", Hosts: []Member{{NQN: "nqn.h1"}, {NQN: "nqn.a@b"}},
				Subsystems: []Member{{"nqn.red", netip.MustParseAddr("2001:db8::7"), 4420, true}},
			}}},
			{ID: GroupID{Name: "next"}, Inactive: true, Zones: []Zone{{Name: "www", Aliases: []string{"web"}}}},
		},
		Aliases: []Alias{{Name: "web", Hosts: []Member{{NQN: "nqn.h2", Addr: netip.MustParseAddr("192.0.2.9")}}}},
	}
	for _, text := range []string{sample, "\ufeff" + strings.NewReplacer("\n", "\r\n\r\n", "hosts", "Hosts", "udp", "UDP").Replace(sample)} {
		db, err := parse([]byte(text))
		require.NoError(t, err)
		assert.Equal(t, want, db)
	}
}

func TestBrokenFile(t *testing.T) {
	for _, c := range [][3]string{
		{sample, "", "line 1: invalid JSON"},
		{sample, "{}", `line 1: invalid file: it needs "zones"`},
		{sample, sample + "{}", "line 8: invalid JSON"},
		{`"db",`, `"db"`, "line 3: invalid JSON"},
		{`"hosts"`, `"host"`, `line 3: invalid key "host"`},
		{`"subsystems"`, `"HOSTS"`, `line 4: invalid key "HOSTS": it is there twice`},
		{`"hosts": ["nqn.h1", "nqn.a@b@"],`, "", `line 2: invalid zone "db": it needs`},
		{`["nqn.h1", "nqn.a@b@"]`, "null", "line 3: invalid value: it must be a list"},
		{`"nqn.h1"`, "1e999", "line 3: invalid value: it must be text"},
		{"nqn.h1", "nqn.h1 ", "line 3: invalid member"},
		{"nqn.h1", "nqn.h\xe9", "line 3: invalid text"},
		{"nqn.h1", `nqn.\u001b[2J`, `line 3: invalid NQN "nqn.\x1b[2J"`},
		{"192.0.2.9", "192.0.2.300", "line 7: invalid member"},
		{"192.0.2.9", "192.0.2.9:1", "line 7: invalid member"},
		{`["web"]`, `["wbe"]`, `line 6: invalid zone "www": there is no alias "wbe"`},
		{`"next"`, `"default"`, `line 5: invalid group "default": it is there twice`},
		{`["web"]}`, "[\"web\"]},\n" + `{"name": "www", "aliases": []}`, `line 7: invalid zone "www": it is there twice`},
	} {
		_, err := parse([]byte(strings.Replace(sample, c[0], c[1], 1)))
		assert.ErrorIs(t, err, fabrics.ErrInvalid, c[1])
		assert.ErrorContains(t, err, c[2])
	}
}

func TestLimits(t *testing.T) {
	full := slices.Repeat([]Member{{NQN: "h"}}, MaxZoneMembers)
	db := func(zones int, z Zone) DB {
		g := Group{ID: GroupID{Name: strings.Repeat("g", MaxGroupNameLen)}}
		for i := range zones {
			z.Name = fmt.Sprintf("%0*d", MaxNameLen, i)
			g.Zones = append(g.Zones, z)
		}
		return DB{[]Group{g}, []Alias{{Name: "all", Hosts: full}}}
	}
	assert.NoError(t, db(4, Zone{Aliases: []string{"all"}}).Validate())
	assert.ErrorContains(t, db(5, Zone{Aliases: []string{"all"}}).Validate(), "more than 262144")
	assert.ErrorContains(t, db(1, Zone{Hosts: full[:1], Subsystems: full}).Validate(), "more than 65535")
	assert.ErrorContains(t, db(MaxZones+1, Zone{}).Validate(), "number of zones")
	many := db(4, Zone{Aliases: []string{"all"}})
	for i := range 4 {
		assert.NoError(t, many.Validate())
		many.Put(Group{ID: GroupID{Name: fmt.Sprint(i)}, Zones: many.Groups[0].Zones})
	}
	assert.ErrorContains(t, many.Validate(), "more than 1048576")
	ofDDC := db(1, Zone{Aliases: []string{"all"}})
	ofDDC.Groups[0].ID.Originator = "ddc"
	assert.ErrorContains(t, ofDDC.Validate(), "no alias")
}

func TestMatchesEntry(t *testing.T) {
	e := fabrics.Entry{NQN: "s", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
	here := e.Addr.Addr()
	for m, want := range map[Member]bool{
		{NQN: "s"}: true, {NQN: "S"}: false, {"s", here, 0, false}: true, {"s", here.Next(), 0, false}: false,
		{"s", here, 4420, false}: true, {"s", here, 4421, false}: false, {"s", here, 4420, true}: false,
	} {
		assert.Equal(t, want, m.MatchesEntry(e), m)
	}
	e.Transport = fabrics.RoCE
	assert.True(t, Member{NQN: "s"}.MatchesEntry(e))
	assert.True(t, Member{"s", here, 0, true}.MatchesEntry(e))
	assert.False(t, Member{"s", here, 0, false}.MatchesEntry(e))
}

// FuzzFile checks that a file is either valid or refused in one harmless line.
func FuzzFile(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		db, err := parse(data)
		if err == nil {
			require.NoError(t, db.Validate())
			return
		}
		require.ErrorIs(t, err, fabrics.ErrInvalid)
		require.True(t, strings.HasPrefix(err.Error(), "line "), err)
		require.False(t, strings.ContainsFunc(err.Error(), func(r rune) bool { return r < ' ' }), "%q", err)
	})
}
