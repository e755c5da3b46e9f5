package offload

import (
	"fmt"
	"strings"
)

// Ops is a set of offloaded operations.
type Ops uint8

// The operations, with the values of the proposal's request mask.
const (
	OpWrite Ops = 1 << iota
	OpRead
	OpFlush
)

// String returns the set in the form "write+read".
func (o Ops) String() string {
	var names []string
	for i, name := range []string{"write", "read", "flush"} {
		if o&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	if o == 0 || o >= OpFlush<<1 {
		return fmt.Sprintf("Ops(%d)", uint8(o))
	}
	return strings.Join(names, "+")
}

// opSets lists the sets that have a capability bit, in the order of those bits.
var opSets = []Ops{OpWrite, OpRead, OpWrite | OpRead, OpWrite | OpRead | OpFlush}

// Caps are the limits of a provider on a device. Sizes are in bytes. The proposal
// gives no unit for MinStagingSize or MaxIOSize, and the native provider reads
// both as bytes.
type Caps struct {
	Ops               []Ops // the sets that an SRQ may offload
	MaxBackends       int   // on the device
	MaxBackendsPerSRQ int
	MaxNamespaces     int // on one SRQ
	MinStagingSize    int
	MaxIOSize         int
	MinQueueDepth     int // entries in a back end's rings
	MaxQueueDepth     int
	MinCapsuleSize    int
	MaxCapsuleSize    int
	MaxDataOffset     int
}

const (
	capsuleUnit   = 16 // of IOCCSZ and ICDOFF
	minPageSize   = 4096
	maxPageSize   = 1 << 20
	maxQueuePairs = 1 << 14

	defaultCapsuleData = 4096
)
