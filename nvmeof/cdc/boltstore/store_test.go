package boltstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// version1 is what testdata/version1.db holds. That file is never made anew.
var version1 = []cdc.Record{{
	NQN: "nqn.2026-01.org.example:array",
	Entries: []fabrics.Entry{{
		Kind: fabrics.Referral, NQN: "nqn.2026-01.org.example:other", Transport: fabrics.RoCE,
		Addr: netip.MustParseAddrPort("[2001:db8::7]:4420"), PortID: 2, Static: true, ControllerID: 3, AdminQueueSize: 64,
		SecureChannel: fabrics.SecureRequired, Authentication: fabrics.AuthRequired, Security: fabrics.TLS13, PartitionKey: 4,
		FlowControlOptional: true, ZeroHostID: true, DuplicateInfo: true, Persistent: true,
		Label: "größe", Attributes: []fabrics.Attribute{{Type: 0xff00, Value: []byte{1, 2, 3, 4}}},
	}, {
		NQN: "nqn.2026-01.org.example:vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420"),
	}},
	Pull: cdc.PullRequest{
		Addr: netip.MustParseAddrPort("[fe80::7%eth1]:8009"), From: netip.MustParseAddr("fe80::7%eth1"), Link: "eth1", Nearby: true,
	},
}, {
	NQN: "nqn.2026-01.org.example:host",
	Hosts: []fabrics.HostEntry{{
		Host: fabrics.Host{NQN: "nqn.2026-01.org.example:host", ID: fabrics.UUID{1, 2, 3}}, Transport: fabrics.TCP,
		Addr: netip.MustParseAddr("192.0.2.9"), Security: fabrics.TLS12, PartitionKey: 5,
		Label: "db1", Attributes: []fabrics.Attribute{{Type: 0xff01, Value: []byte{5, 6, 7, 8}}},
	}},
}}

func tempFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "cdc.db")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func contents(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	return b
}

func load(t *testing.T, path string) []cdc.Record {
	t.Helper()
	s, err := boltstore.Open(path)
	require.NoError(t, err)
	defer s.Close()
	records, err := s.Load(t.Context())
	require.NoError(t, err)
	return records
}

func TestOpensVersion1(t *testing.T) {
	assert.Equal(t, version1, load(t, tempFile(t, contents(t, "testdata/version1.db"))))
}

func TestEveryFieldIsKept(t *testing.T) {
	for _, v := range []reflect.Value{
		reflect.ValueOf(version1[0].Entries[0]), reflect.ValueOf(version1[0].Pull), reflect.ValueOf(version1[1].Hosts[0]),
	} {
		for field, value := range v.Fields() {
			assert.Equal(t, field.Name == "NotConnected", value.IsZero(), "the format needs a place for %v.%s", v.Type(), field.Name)
		}
	}
	path := filepath.Join(t.TempDir(), "new.db")
	s, err := boltstore.Open(path)
	require.NoError(t, err)
	for _, r := range version1 {
		require.NoError(t, s.Put(t.Context(), r))
	}
	require.NoError(t, s.Close())
	assert.Equal(t, version1, load(t, path))
}

func TestConcurrentChanges(t *testing.T) {
	path := tempFile(t, nil)
	s, err := boltstore.Open(path)
	require.NoError(t, err)
	var want []cdc.Record
	var wg sync.WaitGroup
	for i := range 100 {
		r := cdc.Record{NQN: fabrics.NQN(fmt.Sprintf("owner%03d", i)), Hosts: version1[1].Hosts}
		if i%2 == 0 {
			want = append(want, r)
		}
		wg.Go(func() {
			assert.NoError(t, s.Delete(t.Context(), r.NQN))
			assert.NoError(t, s.Put(t.Context(), cdc.Record{NQN: r.NQN, Entries: version1[0].Entries}))
			if assert.NoError(t, s.Put(t.Context(), r)); i%2 == 1 {
				assert.NoError(t, s.Delete(t.Context(), r.NQN))
			}
		})
	}
	wg.Wait()
	assert.ErrorIs(t, s.Put(t.Context(), cdc.Record{}), fabrics.ErrInvalid)
	require.NoError(t, s.Close())
	require.NoError(t, s.Close())
	assert.ErrorIs(t, s.Delete(t.Context(), "owner000"), net.ErrClosed)
	assert.Equal(t, want, load(t, path))
}

// edited returns the version 1 file after a change made with bbolt itself.
func edited(t *testing.T, edit func(*bbolt.Tx) error) []byte {
	path := tempFile(t, contents(t, "testdata/version1.db"))
	db, err := bbolt.Open(path, 0, &bbolt.Options{NoSync: true})
	require.NoError(t, err)
	require.NoError(t, db.Update(edit))
	require.NoError(t, db.Close())
	return contents(t, path)
}

func TestRefusesAndLeavesUntouched(t *testing.T) {
	good := contents(t, "testdata/version1.db")
	meta, records := []byte("nvmfkit-cdc"), []byte("records")
	for name, tt := range map[string]struct {
		content []byte
		want    error
	}{
		"text":        {[]byte("not a database\n"), boltstore.ErrDamaged},
		"zeros":       {make([]byte, len(good)), boltstore.ErrDamaged},
		"cut short":   {good[:3*4096], boltstore.ErrDamaged},
		"both metas":  {slices.Concat(make([]byte, 2*4096), good[2*4096:]), boltstore.ErrDamaged},
		"pages lost":  {slices.Concat(good[:2*4096], make([]byte, len(good)-2*4096)), boltstore.ErrDamaged},
		"one address": {bytes.ReplaceAll(good, []byte("192.0.2.7"), []byte("192.0.2.8")), boltstore.ErrDamaged},
		"record lost": {edited(t, func(tx *bbolt.Tx) error { return tx.Bucket(records).Delete([]byte(version1[0].NQN)) }), boltstore.ErrDamaged},
		"not ours":    {edited(t, func(tx *bbolt.Tx) error { return tx.DeleteBucket(meta) }), boltstore.ErrDamaged},
		"newer bbolt": {bytes.ReplaceAll(good, []byte("\xed\xda\x0c\xed\x02"), []byte("\xed\xda\x0c\xed\x03")), boltstore.ErrNewer},
		"big-endian":  {bytes.ReplaceAll(good, []byte("\xed\xda\x0c\xed\x02\x00\x00\x00"), []byte("\xed\x0c\xda\xed\x00\x00\x00\x02")), errors.ErrUnsupported},
		"newer value": {holding(t, `{"entries":[{"nqn":"a","transport":"fc","addr":"192.0.2.7:4420"}]}`), boltstore.ErrNewer},
		"newer":       {edited(t, func(tx *bbolt.Tx) error { return tx.Bucket(meta).Put([]byte("version"), []byte("2")) }), boltstore.ErrNewer},
	} {
		path := tempFile(t, tt.content)
		_, err := boltstore.Open(path)
		assert.ErrorIs(t, err, tt.want, name)
		assert.ErrorContains(t, err, "cdc.db", name)
		assert.True(t, bytes.Equal(tt.content, contents(t, path)), name)
	}
}

func TestInUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := tempFile(t, nil)
		s, err := boltstore.Open(path)
		require.NoError(t, err)
		defer s.Close()
		_, err = boltstore.Open(path)
		assert.ErrorIs(t, err, boltstore.ErrInUse)
	})
}

func TestCrashBeforeFirstTransaction(t *testing.T) {
	path := tempFile(t, nil)
	db, err := bbolt.Open(path, 0, nil)
	require.NoError(t, err)
	require.NoError(t, db.Close())
	assert.Empty(t, load(t, path))
}

func TestNewFileIsPrivateAndAlone(t *testing.T) {
	dir := t.TempDir()
	assert.Empty(t, load(t, filepath.Join(dir, "cdc.db")))
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, files, 1)
	info, err := files[0].Info()
	require.NoError(t, err)
	assert.Equal(t, os.FileMode(0o600), info.Mode())
}
