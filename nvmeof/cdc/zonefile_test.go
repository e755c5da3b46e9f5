package cdc_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
)

func TestReloadZonesSaysWhatHolds(t *testing.T) {
	path := filepath.Join(t.TempDir(), "zones.json")
	simulate(t, func(f *fabric) {
		store := &zoneStore{memStore: newStore()}
		c := f.start(cdc.Config{Zones: zoned("h1: red"), Store: store})
		f.register("ddc", "red")
		seen := func() string { return f.log("h1") + "," + f.log("h2") }

		err := c.ReloadZones(f.Context(), "test", path)
		assert.ErrorIs(f, err, fs.ErrNotExist)
		assert.ErrorContains(f, err, "the zones in force stay")
		assert.Equal(f, "red,", seen())

		text := `{"zones": [{"name": "z", "hosts": ["` + prefix + `h2"], "subsystems": ["` + prefix + `red"]}]}`
		require.NoError(f, os.WriteFile(path, []byte(text), 0o600))
		store.fail(true)
		assert.ErrorContains(f, c.ReloadZones(f.Context(), "test", path), "may hold the old zones or the new")
		assert.Equal(f, "red,", seen())

		store.fail(false)
		require.NoError(f, c.ReloadZones(f.Context(), "test", path))
		assert.Equal(f, ",red", seen())
	})
}
