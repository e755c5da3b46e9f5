package backup_test

import (
	"bytes"
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/backup"
)

func Example() {
	state := cdc.State{Pulls: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:8009")}} // as from CDC.State
	var file bytes.Buffer
	if err := backup.Write(&file, state); err != nil {
		log.Fatal(err)
	}
	restored, err := backup.Read(&file) // for cdc.Restore
	fmt.Println(restored.Pulls, err)
	// Output: [192.0.2.7:8009] <nil>
}
