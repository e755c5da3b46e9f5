package system

import (
	"cmp"
	"os"
	"syscall"
)

// bindTo keeps a socket to one link. Before Linux 5.7 that takes CAP_NET_RAW.
func bindTo(c syscall.RawConn, link string) (err error) {
	failure := c.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), link) })
	return cmp.Or(failure, os.NewSyscallError("setsockopt", err))
}
