package fabrics_test

import (
	"fmt"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A name that is not in the specification's form can be read but not chosen.
func ExampleParseNQN() {
	name, err := fabrics.ParseNQN("target-1")
	fmt.Println(name, err)
	fmt.Println(name.Validate())
	// Output:
	// target-1 <nil>
	// invalid NQN "target-1": must look like "nqn.2026-01.org.example:name"
}

func ExampleEntry_Validate() {
	e := fabrics.Entry{
		NQN:       "nqn.2026-01.org.example:vol1",
		Transport: fabrics.TCP,
		Addr:      netip.MustParseAddrPort("0.0.0.0:4420"),
	}
	fmt.Println(e.Validate())
	// Output: invalid address "0.0.0.0": must be a unicast address that a peer can reach (entry for "nqn.2026-01.org.example:vol1")
}
