package system

import (
	"cmp"
	"errors"
	"os"
	"syscall"
)

// bindTo returns a [net.Dialer.Control] that keeps a socket to one link. Before
// Linux 5.7 that takes CAP_NET_RAW, and without it the source address has to do.
func bindTo(link string) func(_, _ string, c syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) error {
		var bindErr error
		err := c.Control(func(fd uintptr) { bindErr = syscall.BindToDevice(int(fd), link) })
		if errors.Is(bindErr, syscall.EPERM) {
			return err
		}
		return cmp.Or(err, os.NewSyscallError("setsockopt", bindErr))
	}
}
