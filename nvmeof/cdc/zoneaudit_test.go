package cdc_test

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func TestAuditSaysWhatChangedInTheZones(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{Zoning: true})
		db := zoned("h1: a", "h2: b", "h3: c")
		require.NoError(f, f.rezone(c, db))
		db = zoned("h1: a", "h2: c")
		require.NoError(f, f.rezone(c, db))
		db.Aliases = []zoning.Alias{{Name: "web", Hosts: members("h4")}}
		require.NoError(f, f.rezone(c, db))
		db.Groups[0].Inactive = true
		require.NoError(f, f.rezone(c, db))
		require.NoError(f, f.rezone(c, new(zoning.DB)))
		assert.Equal(f, `zone-change @invalid IP: test: group "g" added
zone-change @invalid IP: test: group "g" changed (zone "1" changed, zone "2" removed)
zone-change @invalid IP: test: alias "web" added
zone-change @invalid IP: test: group "g" deactivated
zone-change @invalid IP: test: group "g" removed, alias "web" removed`, strings.Join(f.audited(c), "\n"))
	})
}

func TestAuditHasLinksAndFailedPullChanges(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := &pullStore{memStore: newStore()}
		c := f.start(cdc.Config{Store: store})
		require.NoError(f, c.SetLinks(f.Context(), []string{"a"}))
		store.fail(true)
		require.Error(f, c.AddPull(f.Context(), arrayAddr))
		assert.Equal(f, []string{
			`configuration @invalid IP: links set to ["a"]`,
			`failure @invalid IP: cannot store the pull of 192.0.2.7:8009 as added: disk full`,
		}, f.audited(c))
	})
}

func TestNotReadyWhileTheStoreMayHoldRefusedZones(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := &zoneStore{memStore: newStore()}
		c := f.start(cdc.Config{Zones: zoned("h1: red"), Store: store})
		store.fail(true)
		require.Error(f, f.rezone(c, zoned("h2: red")))
		store.fail(false)
		f.register("ddc", "red")
		assert.ErrorContains(f, c.Health(), "zones that were refused")
		require.NoError(f, f.rezone(c, zoned("h1: red")))
		assert.NoError(f, c.Health())
	})
}

func TestBackupDuringAZoneChangeThatAddsAPull(t *testing.T) {
	simulate(t, func(f *fabric) {
		c, backedUp := f.start(cdc.Config{Zoning: true}), make(chan error, 1)
		ctx, cancel := context.WithTimeout(f.Context(), time.Minute)
		defer cancel()
		assert.NoError(f, c.ChangeZones(ctx, "new array", func(*zoning.DB) error {
			go func() {
				_, err := c.State(ctx)
				backedUp <- err
			}()
			synctest.Wait()
			return c.AddPull(ctx, arrayAddr)
		}))
		assert.NoError(f, <-backedUp)
	})
}
