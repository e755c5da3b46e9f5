package cdc_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// The test's store carries out the writes that it reports as failed.
func TestRefusedWriteDoesNotComeBack(t *testing.T) {
	for name, undo := range map[string]func(*fabric, *cdc.CDC){
		"Forget": func(f *fabric, c *cdc.CDC) { require.NoError(f, c.Forget(f.Context(), prefix+"new")) },
		"time":   func(*fabric, *cdc.CDC) { pass(time.Minute) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(f *fabric) {
				store := newStore()
				c := f.start(cdc.Config{Store: store})
				store.fail(true)
				require.ErrorIs(f, c.SetStatic(f.Context(), prefix+"new", volumes("a1")), errDisk)
				pass(time.Hour + time.Second)
				require.ErrorIs(f, c.SetStatic(f.Context(), prefix+"new", volumes("a1")), errDisk)
				store.fail(false)
				undo(f, c)
				records, err := store.Load(f.Context())
				require.NoError(f, err)
				assert.Empty(f, records)
			})
		})
	}
}

func TestRefusedWritesAreBounded(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		c := f.start(cdc.Config{Store: store, MaxEntries: 2})
		set := func(i int) error { return c.SetStatic(f.Context(), fabrics.NQN(fmt.Sprint(prefix, i)), volumes("a1")) }
		store.fail(true)
		for i, want := range []error{errDisk, errDisk, nvmetcp.ErrNoResources} {
			require.ErrorIs(f, set(i), want)
		}
		store.fail(false)
		pass(time.Minute)
		require.NoError(f, set(2))
	})
}
