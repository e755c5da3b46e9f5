package boltstore

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"
)

func TestNamedValues(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cdc.db")
	put := func(name valueName, was, data, wantVersion string) {
		t.Helper()
		s, err := Open(path)
		require.NoError(t, err)
		defer s.Close()
		old, err := s.value(name)
		require.NoError(t, err)
		require.Equal(t, was, string(old))
		require.NoError(t, s.putValue(t.Context(), name, []byte(data)))
		require.NoError(t, s.db.View(func(tx *bbolt.Tx) error {
			require.Equal(t, wantVersion, string(tx.Bucket(metaBucket).Get(versionKey)))
			return nil
		}))
	}
	put(zonesValue, "", "first", "2")
	put(zonesValue, "first", "", "1")
	put(zonesValue, "", "second", "2")

	file, err := os.ReadFile(path)
	require.NoError(t, err)
	for _, text := range []string{"second", "zones", "values"} {
		require.NoError(t, os.WriteFile(path+text, bytes.ReplaceAll(file, []byte(text), []byte(text[:len(text)-1]+"z")), 0o600))
		_, err = Open(path + text)
		require.ErrorIs(t, err, ErrDamaged, text)
	}

	put("later", "", "third", "2")
	_, err = Open(path)
	require.ErrorIs(t, err, ErrNewer)
}
