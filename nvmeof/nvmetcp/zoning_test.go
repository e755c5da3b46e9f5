package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

var groupID = zoning.GroupID{Originator: testHost.NQN, Name: "exports"}

func groupOfZones(n int) zoning.Group {
	g := zoning.Group{ID: groupID}
	for i := range n {
		g.Zones = append(g.Zones, zoning.Zone{
			Name:  fmt.Sprint("z", i),
			Hosts: []zoning.Member{{NQN: "h"}, {NQN: "i", Addr: netip.MustParseAddr("2001:db8::1")}},
			Subsystems: []zoning.Member{
				{NQN: "s", Addr: netip.MustParseAddr("192.0.2.7"), Port: 4420, UDP: true},
			},
		})
	}
	return g
}

func groupBytes(g zoning.Group) []byte {
	b, _ := groupFragment(nil, g, 0, maxGroupLen)
	return b
}

// zonedConfig returns that of a CDC which keeps groups in memory.
func zonedConfig() ServerConfig {
	var mu sync.Mutex
	var db zoning.DB
	var generation uint32
	return ServerConfig{Role: fabrics.CDC, Zoning: &ZoningHooks{
		Get: func(_ context.Context, _ Peer, id zoning.GroupID) (zoning.Group, error) {
			mu.Lock()
			defer mu.Unlock()
			if g := db.Group(id); g != nil {
				return *g, nil
			}
			return zoning.Group{}, zoning.ErrNotFound
		},
		Put: func(_ context.Context, _ Peer, g zoning.Group) error {
			mu.Lock()
			defer mu.Unlock()
			generation++
			g.Generation = generation
			db.Put(g)
			return nil
		},
		Remove: func(_ context.Context, _ Peer, id zoning.GroupID) error {
			mu.Lock()
			defer mu.Unlock()
			return db.Remove(id)
		},
	}}
}

func lookupCommand(op byte, id zoning.GroupID) (nvme.SQE, []byte) {
	data := make([]byte, 258)
	data[0] = op
	putGroupID(data[4:], id)
	return withData(nvme.NewSQE(0x25), nvme.SGLInCapsule, len(data)), data
}

func sendCommand(key uint64, offset int, fragment []byte, flags uint32) (nvme.SQE, []byte) {
	sqe := zoneSQE(0x29, uint32(key), offset, len(fragment))
	sqe.SetCDW(12, sqe.CDW(12)|flags)
	return withData(sqe, nvme.SGLInCapsule, 4+len(fragment)), append([]byte{4, 0, 0, 0}, fragment...)
}

func receiveCommand(key uint64, offset, size int) (nvme.SQE, []byte) {
	return withData(zoneSQE(0x22, uint32(key), offset, size), nvme.SGLTransport, size), nil
}

func (p puppet) outcome(sqe nvme.SQE, data []byte) nvme.Status {
	cqe, _ := p.do(sqe, data)
	return cqe.Status().Code()
}

func TestZoneGroupLayout(t *testing.T) {
	want := make([]byte, 256+128+3*256)
	for offset, field := range map[int]string{
		0: string(testHost.NQN), 224: "exports", 254: "\x01", 256: "z0", 256 + 124: "\x03",
		384: "\x01\x00\x01\x01", 384 + 32: "h",
		640: "\x02\x00\x01\x01\x02\x06\x00\x00\x20\x01\x0d\xb8", 640 + 23: "\x01", 640 + 32: "i",
		896: "\x03\x00\x01\x02\x01\x11\x44\x11\xc0\x00\x02\x07", 896 + 32: "s",
	} {
		copy(want[offset:], field)
	}
	require.Equal(t, want, groupBytes(groupOfZones(1)))

	want[256+126] = 2 // properties, and a byte that fills the dword
	got, err := parseGroup(append(want, 1, 4, 0, 1, 0xf0, 3, 0, 0))
	require.NoError(t, err)
	assert.Equal(t, groupOfZones(1), got)

	for offset, value := range map[int]byte{224: 0, 254: 2, 256 + 124: 2, 256 + 126: 1, 384: 0xef, 385: 1, 387: 3, 640: 3, 644: 3, 645: 1, 899: 1} {
		b := groupBytes(groupOfZones(1))
		b[offset] = value
		_, err := parseGroup(b)
		assert.ErrorIs(t, err, fabrics.ErrInvalid, "byte %d", offset)
	}
}

func TestZoneGroupOperations(t *testing.T) {
	ctx, c := t.Context(), newRig(t, zonedConfig()).dial(ClientConfig{Host: testHost})
	own := zoning.GroupID{Name: groupID.Name}
	for i, zones := range []int{3000, 0, 1} { // the first takes three fragments
		want := groupOfZones(zones)
		require.NoError(t, c.AddZoneGroup(ctx, zoning.Group{ID: own, Zones: want.Zones}))
		got, err := c.ZoneGroup(ctx, own)
		require.NoError(t, err)
		assert.True(t, want.Equal(got))
		assert.EqualValues(t, i+1, got.Generation)
	}
	require.NoError(t, c.RemoveZoneGroup(ctx, own))
	assert.ErrorIs(t, c.RemoveZoneGroup(ctx, own), zoning.ErrNotFound)
	_, err := c.ZoneGroup(ctx, own)
	assert.ErrorIs(t, err, zoning.ErrNotFound)
	assert.ErrorIs(t, c.AddZoneGroup(ctx, zoning.Group{ID: zoning.GroupID{Originator: "other", Name: "g"}}), ErrDenied)
	assert.ErrorIs(t, c.AddZoneGroup(ctx, zoning.Group{}), fabrics.ErrInvalid)
}

func TestZoneGroupThatChangesDuringARead(t *testing.T) {
	for _, zones := range []int{1, 20} {
		cfg, sizes := zonedConfig(), []int{10, 10, zones}
		cfg.Zoning.Get = func(context.Context, Peer, zoning.GroupID) (zoning.Group, error) {
			g := groupOfZones(sizes[0])
			g.Generation, sizes = uint32(sizes[0]), sizes[1:]
			return g, nil
		}
		_, err := newRig(t, cfg).dial(ClientConfig{Host: testHost}).ZoneGroup(t.Context(), groupID)
		assert.ErrorIs(t, err, zoning.ErrLocked)
	}
}

func TestZoningOff(t *testing.T) {
	r := newRig(t, ServerConfig{Role: fabrics.CDC})
	err := r.dial(ClientConfig{}).AddZoneGroup(t.Context(), groupOfZones(1))
	assert.ErrorIs(t, err, zoning.ErrDisabled)
	assert.NotErrorIs(t, err, errors.ErrUnsupported)
	h := r.enabled(framing{}, 0)
	_, effects := h.ok(getLogSQE(nvme.GetLog{ID: nvme.LogEffects, Len: 4096}), nil)
	for _, op := range []nvme.Opcode{0x22, 0x25, 0x29} {
		assert.EqualValues(t, 0x133, h.outcome(nvme.NewSQE(op), nil))
		assert.EqualValues(t, 1, effects[4*int(op)])
	}
	err = newRig(t, ServerConfig{Role: fabrics.DDC}).dial(ClientConfig{}).RemoveZoneGroup(t.Context(), groupID)
	assert.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestZoneGroupLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, b := newRig(t, zonedConfig()), groupBytes(groupOfZones(1))
		holder, other := r.enabled(framing{}, time.Hour), r.enabled(framing{}, time.Hour)
		key, _ := holder.ok(lookupCommand(zoneAdd, groupID))
		time.Sleep(29 * time.Second)
		holder.ok(sendCommand(key, 0, b[:512], 0))
		for _, op := range []byte{zoneGet, zoneAdd, zoneRemove} {
			assert.EqualValues(t, 0x130, other.outcome(lookupCommand(op, groupID)))
		}
		assert.EqualValues(t, 0x130, other.outcome(sendCommand(key, 512, b[512:], lastFragment)))
		assert.EqualValues(t, 0x130, other.outcome(receiveCommand(key, 0, 4096)))

		time.Sleep(time.Second) // The time counts from the lookup.
		assert.EqualValues(t, 0x131, holder.outcome(sendCommand(key, 512, b[512:], lastFragment)))
		assert.EqualValues(t, 0x131, other.outcome(lookupCommand(zoneGet, groupID)))

		holder.ok(lookupCommand(zoneAdd, groupID))
		holder.ok(sendCommand(key, 0, b[:512], 0))
		holder.conn.Close()
		synctest.Wait()
		again, _ := other.ok(lookupCommand(zoneAdd, groupID))
		assert.Equal(t, key, again)
		sqe, data := sendCommand(key, 0, b, lastFragment)
		sqe.SetCDW(12, sqe.CDW(12)+1) // NUMD may count the header
		other.ok(sqe, data)
		last, got := other.ok(receiveCommand(key, 0, 16+len(b)))
		assert.EqualValues(t, 1<<31, last)
		assert.Equal(t, slices.Concat([]byte{2, 0, 0, 0, 1, 0, 0, 0, 0x80, 4, 0, 0, 0, 0, 0, 0}, b), got)
		assert.Equal(t, nvme.StatusInvalidField, other.outcome(receiveCommand(key, len(b)+4, 64)))
		assert.Zero(t, r.zones.bytes)
	})
}

func TestRefusedFragmentEndsTheChange(t *testing.T) {
	cfg, refusals := zonedConfig(), make(chan error, 32)
	cfg.Zoning.Refused = func(_ Peer, _ zoning.GroupID, err error) { refusals <- err }
	h, b := newRig(t, cfg).enabled(framing{}, 0), groupBytes(groupOfZones(1))
	for name, c := range map[string]struct {
		offset int
		data   []byte
		flags  uint32
	}{
		"gap": {4, b, 0}, "empty": {0, nil, 0}, "pull model": {0, b, zonePullKey}, "cut short": {0, b[:512], lastFragment},
		"another name": {0, groupBytes(zoning.Group{ID: zoning.GroupID{Originator: "other", Name: "g"}}), lastFragment},
	} {
		key, _ := h.ok(lookupCommand(zoneAdd, groupID))
		assert.Equal(t, nvme.StatusInvalidField, h.outcome(sendCommand(key, c.offset, c.data, c.flags)), name)
		assert.ErrorIs(t, <-refusals, fabrics.ErrInvalid, name)
		assert.Equal(t, nvme.StatusZoneNotFound, h.outcome(sendCommand(key, 0, b, lastFragment)), name)
		assert.ErrorIs(t, <-refusals, zoning.ErrNotFound, name)
	}
}

func TestZoneTableIsBounded(t *testing.T) {
	var table zoneTable
	s, later := new(session), time.Now().Add(time.Hour)
	id := func(i int) zoning.GroupID { return zoning.GroupID{Name: fmt.Sprint(i)} }
	for i := range maxSessionLocks {
		require.NoError(t, table.lock(s, id(i), later))
	}
	assert.ErrorIs(t, table.lock(s, id(-1), later), ErrNoResources)
	key := table.key(id(0))
	for i := range maxZoneKeys + 100 {
		table.key(id(i))
	}
	assert.Len(t, table.ids, maxZoneKeys)
	assert.Equal(t, key, table.key(id(0)), "a locked group keeps its key")
	table.bytes = maxZoneBytes - 4
	_, err := table.add(s, id(0), 0, make([]byte, 8), false)
	assert.ErrorIs(t, err, ErrNoResources)
}

// FuzzZoning gives a server a lookup, two fragments and a read. Whatever group it accepts
// must be valid and survive being sent on, and no lock may outlast the connection.
func FuzzZoning(f *testing.F) {
	_, lookup := lookupCommand(zoneAdd, groupID)
	f.Add(lookup, groupBytes(groupOfZones(0)), uint16(4), uint32(0), uint32(64))
	f.Add(lookup, groupBytes(groupOfZones(1)), uint16(512), uint32(100), uint32(8))
	f.Fuzz(func(t *testing.T, lookup, group []byte, cut uint16, offset, dwords uint32) {
		if g, err := parseGroup(group); err != nil {
			require.ErrorIs(t, err, fabrics.ErrInvalid)
		} else {
			again, err := parseGroup(groupBytes(g))
			require.NoError(t, err)
			require.Equal(t, g, again)
		}
		if len(lookup) == 0 {
			return // the transport refuses it
		}
		s := &session{srv: &Server{cfg: zonedConfig()}, peer: Peer{Host: testHost}}
		key, _ := s.lookUpGroup(t.Context(), lookup)
		n := min(int(cut), len(group))
		sqe, data := sendCommand(uint64(key), 0, group[:n], 0)
		_ = s.takeFragment(t.Context(), &sqe, data)
		sqe, data = sendCommand(uint64(key), n, group[n:], lastFragment)
		if s.takeFragment(t.Context(), &sqe, data) == nil {
			sent, err := parseGroup(group)
			require.NoError(t, err)
			stored, err := s.srv.cfg.Zoning.Get(t.Context(), s.peer, sent.ID)
			require.NoError(t, err)
			require.NoError(t, stored.Validate())
			require.True(t, sent.Equal(stored))
		}
		sqe, _ = receiveCommand(uint64(key), int(offset), 4*int(dwords&0xfff))
		sqe.SetCDW(12, dwords)
		if data, _, err := s.giveFragment(t.Context(), &sqe); err == nil {
			require.Len(t, data, int(sqe.SGL().Len))
		}
		s.srv.zones.unlockAll(s)
		require.Empty(t, s.srv.zones.locks)
		require.Zero(t, s.srv.zones.bytes)
	})
}
