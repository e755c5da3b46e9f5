// Package hook calls the caller's hooks so that a panic in one does not end the program.
package hook

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
)

// ErrPanic is wrapped by the error for a hook that has panicked.
var ErrPanic = errors.New("a hook panicked")

// Guard returns the error of f, which calls hooks. If one panics, Guard logs that
// with the stack, as net/http does, and returns an error.
func Guard(logger *slog.Logger, f func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("%w: %v", ErrPanic, v)
			logger.Error("panic", "err", err, "stack", string(debug.Stack()))
		}
	}()
	return f()
}
