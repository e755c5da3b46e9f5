package system

import (
	"fmt"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Part is embedded in the browsers and publishers of a simulated machine, so that
// [CheckParts] can recognize them.
type Part struct{ Of System }

func (p Part) system() System { return p.Of }

// CheckParts refuses browsers or publishers that belong to a simulated machine other than
// s. A test that forgets its machine's context would otherwise use the real network and
// kernel.
func CheckParts[T any](s System, parts []T) error {
	for _, part := range parts {
		if p, ok := any(part).(interface{ system() System }); ok && (s == Local || s.ID() != p.system().ID()) {
			return fmt.Errorf("%w context: a browser or publisher is of the test machine %q, so pass that machine's Context",
				fabrics.ErrInvalid, p.system().Hostname())
		}
	}
	return nil
}
