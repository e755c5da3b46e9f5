package backup_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/backup"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

const prefix = "nqn.2026-01.org.example:"

func volumes(n int) (entries []fabrics.Entry) {
	for i := range n {
		entries = append(entries, fabrics.Entry{
			NQN: fabrics.NQN(fmt.Sprint(prefix, "<vol>", i)), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420"),
		})
	}
	return entries
}

func newStore(t *testing.T) *boltstore.Store {
	s, err := boltstore.Open(filepath.Join(t.TempDir(), "cdc.db"))
	require.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func start(t *testing.T, store cdc.Store) *cdc.CDC {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	c, err := cdc.Start(t.Context(), cdc.Config{
		Listeners: []net.Listener{l}, Store: store, Zoning: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("no array") },
	})
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func zoned(c *cdc.CDC, entries []fabrics.Entry) error {
	zone := zoning.Zone{Name: "db", Hosts: []zoning.Member{{NQN: prefix + "h"}}}
	for _, e := range entries {
		zone.Subsystems = append(zone.Subsystems, zoning.Member{NQN: e.NQN})
	}
	return c.ChangeZones(context.Background(), "test", func(db *zoning.DB) error {
		db.Put(zoning.Group{ID: zoning.GroupID{Name: "site"}, Zones: []zoning.Zone{zone}})
		return nil
	})
}

func TestBackUpAndRestore(t *testing.T) {
	c := start(t, newStore(t))
	require.NoError(t, c.SetStatic(t.Context(), prefix+"a", volumes(300)))
	require.NoError(t, c.AddPull(t.Context(), netip.MustParseAddrPort("[fe80::7%e\xff]:8009")))
	require.NoError(t, zoned(c, volumes(2)))
	want, err := c.State(t.Context())
	require.NoError(t, err)
	require.Equal(t, []int{1, 1, 1}, []int{len(want.Records), len(want.Pulls), len(want.Zones.Groups)})
	var file bytes.Buffer
	require.NoError(t, backup.Write(&file, want))

	read, err := backup.Read(&file)
	require.NoError(t, err)
	store := newStore(t)
	require.NoError(t, store.Put(t.Context(), cdc.Record{NQN: prefix + "older", Entries: volumes(1)}))
	require.NoError(t, cdc.Restore(t.Context(), store, read))
	restored := start(t, store)
	got, err := restored.State(t.Context())
	require.NoError(t, err)
	assert.Equal(t, want, got)
	assert.Len(t, restored.ConfiguredPulls(), 1)

	require.NoError(t, restored.Close())
	require.ErrorIs(t, cdc.Restore(t.Context(), store, cdc.State{}), cdc.ErrZoned, "a backup from before the zones")
	got, err = cdc.LoadState(t.Context(), store)
	require.NoError(t, err)
	assert.Equal(t, want, got)

	empty := cdc.State{Zones: new(zoning.DB)}
	require.NoError(t, cdc.Restore(t.Context(), store, empty))
	got, err = cdc.LoadState(t.Context(), store)
	require.NoError(t, err)
	assert.Equal(t, empty, got)
}

// The zones are always changed before the record, so no state has the record ahead.
func TestStateIsOfOneMoment(t *testing.T) {
	c, done := start(t, nil), make(chan struct{})
	go func() {
		defer close(done)
		for n := 1; n <= 50; n++ {
			assert.NoError(t, errors.Join(zoned(c, volumes(n)), c.SetStatic(t.Context(), prefix+"a", volumes(n))))
		}
	}()
	defer func() { <-done }()
	for range 200 {
		s, err := c.State(t.Context())
		require.NoError(t, err)
		if len(s.Records) > 0 {
			require.Contains(t, []int{0, 1}, len(s.Zones.Groups[0].Zones[0].Subsystems)-len(s.Records[0].Entries))
		}
	}
}

func TestRestoreRefusesAndLeavesTheStore(t *testing.T) {
	store, kept := newStore(t), cdc.Record{NQN: prefix + "a", Entries: volumes(1)}
	require.NoError(t, store.Put(t.Context(), kept))
	for _, bad := range []cdc.State{
		{Records: []cdc.Record{kept, kept}},
		{Records: []cdc.Record{{NQN: prefix + "b", Entries: make([]fabrics.Entry, 1)}}},
		{Pulls: make([]netip.AddrPort, 1)},
		{Zones: &zoning.DB{Groups: make([]zoning.Group, 1)}},
	} {
		assert.ErrorIs(t, cdc.Restore(t.Context(), store, bad), fabrics.ErrInvalid)
	}
	assert.ErrorIs(t, cdc.Restore(t.Context(), struct{ cdc.Store }{store}, cdc.State{Zones: new(zoning.DB)}), errors.ErrUnsupported)
	got, err := cdc.LoadState(t.Context(), store)
	require.NoError(t, err)
	assert.Equal(t, cdc.State{Records: []cdc.Record{kept}}, got)
}

func compressed(t *testing.T, text string) []byte {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, err := z.Write([]byte(text))
	require.NoError(t, errors.Join(err, z.Close()))
	return b.Bytes()
}

// This sample is never changed.
func TestReadsVersion1(t *testing.T) {
	got, err := backup.Read(bytes.NewReader(compressed(t, `{"version":1,"pulls":[{"addr":"192.0.2.7:8009"}],"zones":{},
		"records":[{"nqn":"a","head":{"entries":[{"nqn":"nqn.2026-01.org.example:<vol>0","transport":"tcp","addr":"192.0.2.7:4420"}]}}]}`)))
	require.NoError(t, err)
	assert.Equal(t, cdc.State{
		Records: []cdc.Record{{NQN: "a", Entries: volumes(1)}}, Zones: new(zoning.DB), Pulls: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:8009")},
	}, got)
}

func TestReadRefuses(t *testing.T) {
	good := compressed(t, `{"version":1}`)
	flipped := slices.Clone(good)
	flipped[len(flipped)-6] ^= 1
	for name, c := range map[string]struct {
		file []byte
		want error
	}{
		"empty":         {nil, backup.ErrDamaged},
		"text":          {[]byte(`{"version":1}`), backup.ErrDamaged},
		"cut short":     {good[:len(good)-1], backup.ErrDamaged},
		"checksum":      {flipped, backup.ErrDamaged},
		"another's":     {compressed(t, `{}`), backup.ErrDamaged},
		"missing part":  {compressed(t, `{"version":1,"records":[{"nqn":"a","head":{"entries":{"parts":"AAAAAAAAAAAAAAAA"}}}]}`), backup.ErrDamaged},
		"later version": {compressed(t, `{"version":2,"records":7}`), backup.ErrNewer},
		"later zones":   {compressed(t, `{"version":1,"zones":{"deny":[]}}`), backup.ErrNewer},
	} {
		_, err := backup.Read(bytes.NewReader(c.file))
		assert.ErrorIs(t, err, c.want, name)
	}
}
