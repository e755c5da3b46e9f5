package host

import (
	"fmt"
	"strings"
)

// String returns the controller's address and, if it has one, its advertised name.
// It is safe for a terminal.
func (s Source) String() string {
	text := s.Origin.String() + " controller"
	if s.Instance != "" {
		text = fmt.Sprintf("%q", s.Instance)
	}
	if s.Addr.IsValid() {
		text += " at " + s.Addr.String()
	}
	if s.Withdrawn {
		text += " (withdrawn)"
	}
	return text
}

// String returns the path, the kernel's controller, its state and its devices. It
// is safe for a terminal.
func (c Connection) String() string {
	state := []string{c.Controller, "reconnecting"}
	if c.Live {
		state[1] = "live"
	}
	if c.Adopted {
		state = append(state, "adopted")
	}
	if !c.Listed {
		state = append(state, "unlisted")
	}
	return fmt.Sprintf("%v: %s", c.Path, strings.Join(append(state, c.Devices...), " "))
}
