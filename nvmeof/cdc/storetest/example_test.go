package storetest_test

import (
	"path/filepath"
	"testing"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/storetest"
)

func newFile(t *testing.T) storetest.Opener {
	path := filepath.Join(t.TempDir(), "cdc.db")
	return func() (cdc.Store, error) { return boltstore.Open(path) }
}

func TestBoltstore(t *testing.T) { storetest.Run(t, newFile) }

func ExampleRun() {
	_ = func(t *testing.T) { // the body of a test
		storetest.Run(t, func(t *testing.T) storetest.Opener {
			path := filepath.Join(t.TempDir(), "cdc.db")
			return func() (cdc.Store, error) { return boltstore.Open(path) }
		})
	}
}
