package boltstore_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func paths(from, to int) (entries []fabrics.Entry) {
	for n := from; n < to; n++ {
		entries = append(entries, fabrics.Entry{
			NQN: fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:vol", n)), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420"),
		})
	}
	return entries
}

// partsIn returns the parts in a file, by key.
func partsIn(t *testing.T, path string) map[string]string {
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true})
	require.NoError(t, err)
	defer db.Close()
	parts := make(map[string]string)
	require.NoError(t, db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte("parts")).ForEach(func(k, v []byte) error { parts[string(k)] = string(v); return nil })
	}))
	return parts
}

func TestContributorsAreKept(t *testing.T) {
	all := paths(0, 2)
	assertStoredAs(t, cdc.Record{Entries: all[:1], Contributors: []cdc.Contributor{
		{Addr: netip.MustParseAddr("192.0.2.7"), Name: "a", Entity: "e", Entries: all[:1]},
		{Pull: cdc.PullRequest{Addr: netip.MustParseAddrPort("192.0.2.8:8009")}, Entries: all[1:]},
	}}, `{"entries":[{"nqn":"nqn.2026-01.org.example:vol0","transport":"tcp","addr":"192.0.2.7:4420"}],"contributors":[`+
		`{"addr":"192.0.2.7","name":"a","entity":"e","all":true},`+
		`{"entries":[{"nqn":"nqn.2026-01.org.example:vol1","transport":"tcp","addr":"192.0.2.7:4420"}],"pull":{"addr":"192.0.2.8:8009"}}]}`)
}

func TestLongRecordsAfterRandomChanges(t *testing.T) {
	rng, path := rand.New(rand.NewPCG(5, 6)), tempFile(t, contents(t, "testdata/version1.db"))
	r := cdc.Record{NQN: "owner", Entries: paths(0, 500), Hosts: slices.Repeat(version1[1].Hosts, 200)}
	for round := range 4 {
		s, err := boltstore.Open(path)
		require.NoError(t, err)
		for step := range 5 {
			at, fresh := rng.IntN(len(r.Entries)), 1000+100*(5*round+step)
			r.Entries = slices.Concat(r.Entries[:at], paths(fresh, fresh+rng.IntN(60)), r.Entries[min(at+rng.IntN(60), len(r.Entries)):])
			r.Entries[0].Label = fmt.Sprint(fresh)
			r.Contributors = []cdc.Contributor{{Name: "a", Entries: r.Entries, Hosts: r.Hosts}, {Name: "b", Entries: r.Entries[at/2:]}}
			require.NoError(t, s.Put(t.Context(), r))
		}
		require.NoError(t, s.Close())
		require.Equal(t, append(slices.Clone(version1), r), load(t, path))
	}
	put(t, path, cdc.Record{NQN: r.NQN, Entries: r.Entries[:3]})
	assert.Empty(t, partsIn(t, path), "no part is left behind")
}

func TestOneChangeWritesFewParts(t *testing.T) {
	path, all := tempFile(t, nil), paths(0, 3000)
	put(t, path, cdc.Record{NQN: "owner", Entries: all})
	before := partsIn(t, path)
	put(t, path, cdc.Record{NQN: "owner", Entries: slices.Delete(all, 100, 101)})
	written := 0
	for key, part := range partsIn(t, path) {
		if before[key] == "" {
			written += len(part)
		}
	}
	assert.Positive(t, written)
	assert.Less(t, written, 16<<10)
}

func TestDamagedPartIsRefused(t *testing.T) {
	path := tempFile(t, nil)
	put(t, path, cdc.Record{NQN: "owner", Entries: paths(0, 200)})
	_, err := boltstore.Open(tempFile(t, bytes.ReplaceAll(contents(t, path), []byte("vol150"), []byte("vol151"))))
	assert.ErrorIs(t, err, boltstore.ErrDamaged)
}
