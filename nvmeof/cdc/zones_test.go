package cdc_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

type zoneStore struct {
	*memStore
	db *zoning.DB
}

func (s *zoneStore) LoadZones(context.Context) (*zoning.DB, error) { return s.db, nil }

func (s *zoneStore) PutZones(_ context.Context, db *zoning.DB) error {
	return s.write(func() { s.db = db })
}

func members(names string) (list []zoning.Member) {
	for name := range strings.FieldsSeq(names) {
		name, addr, _ := strings.Cut(name, "@")
		a, _ := netip.ParseAddr(addr)
		list = append(list, zoning.Member{NQN: fabrics.NQN(prefix + name), Addr: a})
	}
	return list
}

// group returns a group with zones that are written as "hosts: subsystems".
func group(zones ...string) zoning.Group {
	g := zoning.Group{ID: zoning.GroupID{Name: "g"}}
	for i, z := range zones {
		hosts, subsystems, _ := strings.Cut(z, ":")
		g.Zones = append(g.Zones, zoning.Zone{Name: fmt.Sprint(i), Hosts: members(hosts), Subsystems: members(subsystems)})
	}
	return g
}

func zoned(zones ...string) *zoning.DB { return &zoning.DB{Groups: []zoning.Group{group(zones...)}} }

func (f *fabric) rezone(c *cdc.CDC, db *zoning.DB) error {
	defer synctest.Wait()
	return c.ChangeZones(f.Context(), "test", func(now *zoning.DB) error { now.Configure(*db); return nil })
}

func (f *fabric) originators(c *cdc.CDC) (names []string) {
	synctest.Wait()
	db, err := c.Zones()
	require.NoError(f, err)
	for _, g := range db.Groups {
		names = append(names, label(g.ID.Originator, false))
	}
	return names
}

func TestHostsSeeTheirZones(t *testing.T) {
	simulate(t, func(f *fabric) {
		db := zoned("h1 h2@192.0.2.9 h3@192.0.2.10: red hidden", "h1: blue@192.0.2.7 green@192.0.2.8", ": green")
		db.Aliases = []zoning.Alias{{Name: "web", Hosts: members("h4")}}
		db.Groups[0].Zones[2].Aliases = []string{"web"}
		c := f.start(cdc.Config{Zones: db, Filter: func(nvmetcp.Peer) func(cdc.Listing) bool {
			return func(l cdc.Listing) bool { return l.Entry.NQN != prefix+"hidden" }
		}})
		ddc := f.register("ddc", "red", "blue", "green", "hidden")
		for host, want := range map[fabrics.NQN]string{"h1": "red blue", "h2": "red", "h3": "", "h4": "green", "h5": "", "ddc": "red blue green hidden"} {
			assert.Equal(f, want, f.log(host), host)
		}
		record, err := logs.ReadRecord(f.Context(), ddc)
		require.NoError(f, err)
		assert.Len(f, record[0].Entries, 4)

		db.Aliases[0].Hosts[0].NQN = prefix + "h5"
		assert.Equal(f, "", f.log("h5"), "the CDC has a copy")
		require.NoError(f, f.rezone(c, db))
		assert.Equal(f, ",green", f.log("h4")+","+f.log("h5"))
		db.Groups[0].Inactive = true
		require.NoError(f, f.rezone(c, db))
		c.Refresh()
		assert.Equal(f, "", f.log("h1"))
	})
}

func TestChangeZonesKeepsNoPartOfTheEdit(t *testing.T) {
	simulate(t, func(f *fabric) {
		c, db := f.start(cdc.Config{Zones: zoned("h1: red", "h2: red")}), zoned("h1: red", "h3: red")
		require.NoError(f, f.rezone(c, db))
		for _, z := range db.Groups[0].Zones {
			z.Hosts[0].NQN, z.Subsystems[0].NQN = "other", "other"
		}
		got, err := c.Zones()
		require.NoError(f, err)
		assert.Equal(f, group("h1: red", "h3: red").Zones, got.Groups[0].Zones)
	})
}

func TestHostInManyZones(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{Zones: zoned("h: a", "h: b", "h: c", "h: a", "h: d@192.0.2.8", "h@192.0.2.10: e", "other: f")})
		f.register("ddc", "a", "b", "c", "d", "e", "f")
		assert.Equal(f, "a b c", f.log("h"))
	})
}

func TestZoneChangeWakesOnlyWhomItConcerns(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{Zones: zoned("h1: red", "h2: blue", "h2: red")})
		f.register("ddc", "red", "blue")
		hosts := []*nvmetcp.Client{f.connect("h1"), f.connect("h2"), f.connect("h3")}
		for _, step := range []struct {
			zones  *zoning.DB
			events uint64
		}{
			{zoned("h1: red blue", "h2: blue", "h2: red"), 1},
			{zoned("h1: red blue", "h2: blue red"), 0},
			{zoned("h1: red blue absent", "h2: blue red"), 0},
			{zoned("h1: red blue absent", "h2 h3: blue red"), 1},
			{zoned("h1: red blue absent", "h3: blue red"), 1},
			{zoned(), 2},
		} {
			for _, h := range hosts {
				f.generation(h)
			}
			before := c.Stats().Server.Events
			require.NoError(f, f.rezone(c, step.zones))
			assert.Equal(f, step.events, c.Stats().Server.Events-before, step.zones)
		}
	})
}

func TestHostLogIsZoned(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{Zones: zoned("h1 h2: red", "h3: blue")})
		for _, name := range []fabrics.NQN{"h1", "h2", "h3"} {
			require.NoError(f, f.registerHost(f.connect(name), name))
		}
		ddc := f.connect("ddc")
		told := func(change func() error) {
			_, err := ddc.ReadHostLog(f.Context(), nvmetcp.LogOptions{})
			require.NoError(f, err)
			require.NoError(f, change())
			ctx, cancel := context.WithTimeout(f.Context(), time.Second)
			defer cancel()
			for ev := range ddc.Watch(ctx) {
				if ev.Kind == nvmetcp.HostLogChanged {
					return
				}
			}
			f.Error("the DDC was not told")
		}
		told(func() error { return f.send(ddc, nvmetcp.Register, "red") })
		assert.Equal(f, "h1@192.0.2.9 h2@192.0.2.9", f.hostLog("ddc"))
		assert.Equal(f, "h1@192.0.2.9", f.hostLog("h1"))
		f.generation(ddc)
		told(func() error { return f.rezone(c, zoned("h3: red")) })
		assert.Equal(f, "h3@192.0.2.9", f.hostLog("ddc"))
	})
}

func TestDDCZonesOnlyItsOwn(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{
			Zoning:           true,
			AllowSpeakFor:    func(_ context.Context, p nvmetcp.Peer, _ fabrics.NQN) bool { return p.Host.NQN == prefix+"partner" },
			AllowForeignZone: func(by fabrics.NQN, _ cdc.Listing) bool { return by == prefix+"manager" },
			AllowZoneGroup: func(_ context.Context, p nvmetcp.Peer, _ zoning.Group) error {
				if p.Host.NQN == prefix+"barred" {
					return nvmetcp.ErrDenied
				}
				return nil
			},
		})
		ctx, a, b := f.Context(), f.connect("a"), f.register("b", "blue")
		require.NoError(f, a.AddZoneGroup(ctx, group("h1: red")))
		require.NoError(f, b.AddZoneGroup(ctx, group("h2: red blue")))
		require.NoError(f, f.send(a, nvmetcp.Register, "red"))
		require.NoError(f, f.connect("manager").AddZoneGroup(ctx, group("h3: red")))
		assert.Equal(f, "red,blue,red", f.log("h1")+","+f.log("h2")+","+f.log("h3"))
		assert.ErrorIs(f, f.connect("barred").AddZoneGroup(ctx, group()), nvmetcp.ErrDenied)

		ofA := group("h2: red")
		ofA.ID.Originator = prefix + "a"
		assert.ErrorIs(f, b.AddZoneGroup(ctx, ofA), nvmetcp.ErrDenied)
		assert.ErrorIs(f, b.RemoveZoneGroup(ctx, ofA.ID), nvmetcp.ErrDenied)
		_, err := b.ZoneGroup(ctx, ofA.ID)
		assert.ErrorIs(f, err, nvmetcp.ErrDenied)
		partner := f.connect("partner")
		require.NoError(f, partner.AddZoneGroup(ctx, ofA))
		got, err := a.ZoneGroup(ctx, ofA.ID)
		require.NoError(f, err)
		ofA.Generation = 2
		assert.Equal(f, ofA, got)
		require.NoError(f, a.RemoveZoneGroup(ctx, ofA.ID))
		assert.Equal(f, ",blue", f.log("h1")+","+f.log("h2"))
		ofA.ID.Originator = prefix + "cdc"
		assert.ErrorIs(f, partner.AddZoneGroup(ctx, ofA), nvmetcp.ErrDenied)
	})
}

func TestGroupsGoWithTheirDDC(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{Zones: zoned(), Retention: time.Hour})
		ddcs := []*nvmetcp.Client{f.register("forgotten", "v"), f.connect("overruled"), f.register("expired", "w"), f.connect("bare"), f.connect("stays")}
		for _, ddc := range ddcs {
			require.NoError(f, ddc.AddZoneGroup(f.Context(), group("h: v w")))
		}
		require.NoError(f, c.Forget(f.Context(), prefix+"forgotten"))
		require.NoError(f, c.ChangeZones(f.Context(), "test", func(db *zoning.DB) error {
			return db.Remove(zoning.GroupID{Originator: prefix + "overruled", Name: "g"})
		}))
		require.NoError(f, f.rezone(c, zoned("h: x")))
		assert.Error(f, ddcs[1].Err(), "it must learn that its group is gone")
		pass(30 * time.Minute)
		ddcs[2].Close()
		ddcs[3].Close()
		pass(59 * time.Minute)
		assert.Equal(f, []string{"expired", "bare", "stays", ""}, f.originators(c))
		pass(time.Minute)
		assert.Equal(f, []string{"stays", ""}, f.originators(c))
		assert.NoError(f, ddcs[4].Err())
	})
}

func TestRefusedZoneChangeLeavesAll(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := &zoneStore{memStore: newStore()}
		c := f.start(cdc.Config{Zones: zoned("h1: red"), Store: store})
		ddc, before := f.register("ddc", "red"), store.db
		bad := zoned("h2: red", "h3: red")
		bad.Groups[0].Zones[1].Aliases = []string{"absent"}
		assert.ErrorIs(f, f.rezone(c, bad), fabrics.ErrInvalid)
		store.fail(true)
		assert.ErrorIs(f, f.rezone(c, zoned("h2: red")), errDisk)
		assert.Error(f, ddc.AddZoneGroup(f.Context(), group("h2: red")))
		assert.Equal(f, "red,", f.log("h1")+","+f.log("h2"))
		assert.Equal(f, before, store.db)
		counts := c.Stats().Audit
		assert.Equal(f, []uint64{1, 3}, []uint64{counts.ZoneChanges, counts.Refusals})
	})
}

func TestNeverUnzonedByAccident(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := &zoneStore{memStore: newStore()}
		require.NoError(f, f.start(cdc.Config{Zoning: true, Store: store}).Close())
		_, err := cdc.Start(f.Context(), f.config(cdc.Config{Store: store}))
		require.ErrorIs(f, err, cdc.ErrZoned, "though it has no zone")
		_, err = cdc.Start(f.Context(), f.config(cdc.Config{Zoning: true, Store: newStore()}))
		require.ErrorIs(f, err, fabrics.ErrInvalid)

		c := f.start(cdc.Config{Zones: zoned("h1: red"), Store: store})
		require.NoError(f, f.register("ddc", "red").AddZoneGroup(f.Context(), group("h2: red")))
		for _, step := range []struct {
			cfg  cdc.Config
			want string
		}{
			{cdc.Config{Zoning: true}, "red,red,"}, {cdc.Config{Zones: zoned("h3: red")}, ",red,red"},
			{cdc.Config{DiscardZones: true}, "red,red,red"}, {cdc.Config{}, "red,red,red"},
		} {
			require.NoError(f, c.Close())
			step.cfg.Store = store
			c = f.start(step.cfg)
			assert.Equal(f, step.want, strings.ReplaceAll(f.log("h1")+","+f.log("h2")+","+f.log("h3"), "(NCC)", ""))
		}
		assert.ErrorIs(f, f.rezone(c, zoned()), zoning.ErrDisabled)
		assert.ErrorIs(f, f.connect("ddc").AddZoneGroup(f.Context(), group()), zoning.ErrDisabled)
	})
}

func TestFirstZonesAreStoredInOneWrite(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := &zoneStore{memStore: newStore()}
		f.start(cdc.Config{Store: store, Zones: &zoning.DB{Groups: []zoning.Group{group("h: v")}}})
		assert.Equal(f, 1, store.writes)
		require.Len(f, store.db.Groups, 1)
		assert.EqualValues(f, 1, store.db.Groups[0].Generation)
	})
}
