//go:build !linux

package system

import "syscall"

// bindTo leaves the choice of link to the source address.
func bindTo(string) func(_, _ string, c syscall.RawConn) error { return nil }
