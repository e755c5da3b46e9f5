package boltstore_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// newFile returns the path of an empty database with the given page size.
func newFile(t *testing.T, pageSize int) string {
	path := tempFile(t, nil)
	db, err := bbolt.Open(path, 0, &bbolt.Options{PageSize: pageSize})
	require.NoError(t, err)
	require.NoError(t, db.Close())
	require.NoError(t, os.Truncate(path, int64(max(4*pageSize, 4096)))) // bbolt reads that much to learn the size
	return path
}

// owners returns enough records for a branch page, and one that takes several pages.
func owners() (records []cdc.Record) {
	for i := range 12 {
		records = append(records, cdc.Record{NQN: fabrics.NQN(fmt.Sprintf("owner%02d.", i)), Entries: slices.Repeat(version1[0].Entries, 1+i/11*10)})
	}
	return records
}

func put(t *testing.T, path string, records ...cdc.Record) {
	t.Helper()
	s, err := boltstore.Open(path)
	require.NoError(t, err)
	for _, r := range records {
		require.NoError(t, s.Put(t.Context(), r))
	}
	require.NoError(t, s.Close())
}

func TestOpensWhatBboltWrites(t *testing.T) {
	// The free pages of this one are more than a page's header can count.
	manyFree := func(db *bbolt.DB) {
		require.NoError(t, db.Update(func(tx *bbolt.Tx) error {
			b, err := tx.CreateBucket([]byte("large"))
			require.NoError(t, err)
			return b.Put([]byte("key"), make([]byte, 0x10000*db.Info().PageSize))
		}))
		require.NoError(t, db.Update(func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte("large")) }))
	}
	commit := func(db *bbolt.DB) { require.NoError(t, db.Update(func(*bbolt.Tx) error { return nil })) }
	for name, tt := range map[string]struct {
		pageSize int
		options  bbolt.Options
		change   func(*bbolt.DB)
	}{
		"large pages":     {64 << 10, bbolt.Options{}, commit},
		"many free pages": {128, bbolt.Options{NoSync: true}, manyFree},
		"no freelist":     {4096, bbolt.Options{NoFreelistSync: true}, commit},
	} {
		t.Run(name, func(t *testing.T) {
			path := newFile(t, tt.pageSize)
			put(t, path, owners()...)
			db, err := bbolt.Open(path, 0, &tt.options)
			require.NoError(t, err)
			tt.change(db)
			var backup bytes.Buffer
			require.NoError(t, db.View(func(tx *bbolt.Tx) error { _, err := tx.WriteTo(&backup); return err }))
			require.NoError(t, db.Close())
			assert.Equal(t, owners(), load(t, path))
			assert.Equal(t, owners(), load(t, tempFile(t, backup.Bytes())))
		})
	}
}

// The checks take no tree for damaged that bbolt's splitting and merging can make.
func TestOpensAfterRandomChanges(t *testing.T) {
	path, random := newFile(t, 1024), rand.New(rand.NewPCG(5, 6))
	for round := range manyDamages / 5 {
		s, err := boltstore.Open(path)
		require.NoError(t, err)
		var wg sync.WaitGroup
		for _, i := range random.Perm(300)[:150] {
			r := cdc.Record{NQN: fabrics.NQN(fmt.Sprintf("%0*d", 3+i%100, i)), Entries: slices.Repeat(version1[0].Entries, random.IntN(3))}
			if random.IntN(4) <= round%4 {
				wg.Go(func() { assert.NoError(t, s.Delete(t.Context(), r.NQN)) })
			} else {
				wg.Go(func() { assert.NoError(t, s.Put(t.Context(), r)) })
			}
		}
		wg.Wait()
		require.NoError(t, s.Close())
	}
	load(t, path)
}

// Whether a crash tore it or it decayed, either meta page can be done without.
func TestOneMetaPageIsEnough(t *testing.T) {
	path := newFile(t, 4096)
	put(t, path, version1[0])
	before := contents(t, path)
	put(t, path, version1[1])
	for _, page := range []int{0, 4096} {
		for _, tear := range []int{40, 72} { // after the root, and before the checksum
			torn := contents(t, path)
			copy(torn[page+tear:page+4096], before[page+tear:])
			assert.Equal(t, version1, load(t, tempFile(t, torn)))
		}
		for _, lost := range [][2]int{{0, 4096}, {0, 512}, {8, 9}, {16, 17}, {20, 21}, {24, 28}} {
			decayed := contents(t, path)
			clear(decayed[page+lost[0] : page+lost[1]])
			assert.Equal(t, version1, load(t, tempFile(t, decayed)))
		}
	}
}

// bbolt reads these files, and its own check passes them. It fails when it writes.
func TestRefusesLatentDamage(t *testing.T) {
	branched, inline := newFile(t, 4096), newFile(t, 4096)
	put(t, branched, owners()...)
	put(t, inline, version1[1])

	lowKeys := contents(t, branched)
	for page := range slices.Chunk(lowKeys, 4096) {
		if binary.NativeEndian.Uint16(page[8:]) == 1 { // a branch
			page[bytes.LastIndexByte(page, '.')]--
		}
	}
	header := "records" + string(make([]byte, 16))
	numbered := bytes.ReplaceAll(contents(t, inline), []byte(header+"\x00"), []byte(header+"\x01"))
	for _, bad := range [][]byte{lowKeys, numbered} {
		path := tempFile(t, bad)
		assertSound(t, path)
		_, err := boltstore.Open(path)
		assert.ErrorIs(t, err, boltstore.ErrDamaged)
	}
}

// assertSound runs bbolt's own check.
func assertSound(t *testing.T, path string) {
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true})
	require.NoError(t, err)
	defer db.Close()
	require.NoError(t, db.View(func(tx *bbolt.Tx) error {
		for err := range tx.Check() {
			assert.NoError(t, err)
		}
		return nil
	}))
}

// Damage is either refused or harmless, to the next write too.
func TestRandomDamage(t *testing.T) {
	path, want := newFile(t, 4096), owners()
	put(t, path, want...)
	good := contents(t, path)

	random := rand.New(rand.NewPCG(1, 2))
	refused := 0
	for i := range manyDamages {
		bad := slices.Clone(good)
		if i%10 == 0 {
			bad = bad[:1+random.IntN(len(bad))]
		} else {
			page := random.IntN(len(good) / 4096)
			bad[page*4096+random.IntN(16<<random.IntN(7))] ^= 1 << random.IntN(8) // mostly in the headers
		}
		require.NoError(t, os.WriteFile(path, bad, 0o600))
		s, err := boltstore.Open(path)
		if err != nil {
			refused++
			require.ErrorContains(t, err, "cdc.db")
			require.True(t, bytes.Equal(bad, contents(t, path)))
			continue
		}
		require.NoError(t, s.Put(t.Context(), want[random.IntN(len(want))]))
		require.NoError(t, s.Close())
		require.Equal(t, want, load(t, path))
	}
	t.Logf("%d of %d refused", refused, manyDamages)
	assert.Greater(t, refused, manyDamages/10)
}
