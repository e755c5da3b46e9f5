package link

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A writer sends without blocking or allocating. Package net would wait for
// room, and one stalled interface would then hold up the whole node.
//
// Because the call cannot block, it is a raw one. The runtime would otherwise take a
// send, which runs the network stack for some microseconds, for a blocked thread, and
// hand its processor to another.
type writer struct {
	raw  syscall.RawConn
	send func(fd uintptr)

	header unix.Msghdr
	iov    unix.Iovec
	to     sockaddr
	errno  syscall.Errno
}

func newWriter(c *net.UDPConn) (_ *writer, err error) {
	w := new(writer)
	w.header = unix.Msghdr{Name: &w.to[0], Iov: &w.iov, Iovlen: 1}
	w.send = func(fd uintptr) {
		_, _, w.errno = unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&w.header)), unix.MSG_DONTWAIT)
	}
	w.raw, err = c.SyscallConn()
	return w, err
}

func (w *writer) write(data, control []byte, to netip.AddrPort) error {
	w.iov.Base, w.header.Control, w.header.Namelen = unsafe.SliceData(data), unsafe.SliceData(control), w.to.set(to)
	w.iov.SetLen(len(data))
	w.header.SetControllen(len(control))
	if err := w.raw.Control(w.send); err != nil || w.errno == 0 {
		return err
	}
	return os.NewSyscallError("sendmsg", w.errno)
}

// A sockaddr holds the kernel's sockaddr_in or sockaddr_in6. It has no zone, since
// the control message gives the link.
type sockaddr [unix.SizeofSockaddrInet6]byte

// set stores a and returns its length.
func (s *sockaddr) set(a netip.AddrPort) uint32 {
	*s = sockaddr{}
	binary.BigEndian.PutUint16(s[2:], a.Port())
	if a.Addr().Is4() {
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET)
		*(*[4]byte)(s[4:]) = a.Addr().As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(s[:], unix.AF_INET6)
	*(*[16]byte)(s[8:]) = a.Addr().As16()
	return unix.SizeofSockaddrInet6
}

func (s *sockaddr) addrPort() netip.AddrPort {
	port := binary.BigEndian.Uint16(s[2:])
	if binary.NativeEndian.Uint16(s[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(s[4:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(s[8:])), port)
}
