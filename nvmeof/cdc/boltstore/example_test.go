package boltstore_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Store normally goes into cdc.Config. While no CDC has the file open, a tool can
// use it directly.
func Example() {
	dir, err := os.MkdirTemp("", "cdc")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	store, err := boltstore.Open(filepath.Join(dir, "cdc.db"))
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	ctx := context.Background()
	vol := fabrics.Entry{NQN: "nqn.2026-01.org.example:vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
	if err := store.Put(ctx, cdc.Record{NQN: "nqn.2026-01.org.example:array", Entries: []fabrics.Entry{vol}}); err != nil {
		log.Fatal(err)
	}
	records, err := store.Load(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(records[0].NQN, len(records[0].Entries))
	// Output: nqn.2026-01.org.example:array 1
}
