package offload

import (
	"fmt"
	"syscall"
)

// errorf wraps err with the package's name and a description.
func errorf(err error, format string, args ...any) error {
	return fmt.Errorf("offload: %s: %w", fmt.Sprintf(format, args...), err)
}

// A limit is a value with its range and the unit that must divide it.
type limit struct {
	name                  string
	value, min, max, unit int
}

func checkLimits(limits ...limit) error {
	for _, l := range limits {
		switch {
		case l.value < l.min || l.value > l.max:
			return errorf(syscall.EINVAL, "%s is %d, outside %d to %d", l.name, l.value, l.min, l.max)
		case l.value%l.unit != 0:
			return errorf(syscall.EINVAL, "%s is %d, not a multiple of %d", l.name, l.value, l.unit)
		}
	}
	return nil
}
