//go:build unix && !linux

package link

import (
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// A writer sends without blocking or allocating. Package net would wait for
// room, and one stalled interface would then hold up the whole node.
type writer struct {
	raw  syscall.RawConn
	send func(fd uintptr)

	data, control []byte
	to            unix.Sockaddr
	to4           unix.SockaddrInet4
	to6           unix.SockaddrInet6
	err           error
}

func newWriter(c *net.UDPConn) (_ *writer, err error) {
	w := new(writer)
	w.send = func(fd uintptr) { w.err = unix.Sendmsg(int(fd), w.data, w.control, w.to, 0) }
	w.raw, err = c.SyscallConn()
	return w, err
}

func (w *writer) write(data, control []byte, to netip.AddrPort) error {
	if w.data, w.control = data, control; to.Addr().Is4() {
		w.to4.Addr, w.to4.Port, w.to = to.Addr().As4(), int(to.Port()), &w.to4
	} else {
		w.to6.Addr, w.to6.Port, w.to = to.Addr().As16(), int(to.Port()), &w.to6
	}
	if err := w.raw.Control(w.send); err != nil {
		return err
	}
	return os.NewSyscallError("sendmsg", w.err)
}
