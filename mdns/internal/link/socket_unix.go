//go:build unix

package link

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

const (
	errAddrInUse = unix.EADDRINUSE
	errTooLarge  = unix.EMSGSIZE

	// controlPicksLink says that a control message decides where a multicast goes.
	controlPicksLink = runtime.GOOS == "linux"
)

// prepare lets other responders have the port too (RFC 6762 §15.1).
func prepare(fd uintptr, _ medium.Family) error {
	return errors.Join(
		unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1),
	)
}

func options4(c net.PacketConn) options { return ipv4.NewPacketConn(c) }

func tooManyGroups(err error) bool {
	return runtime.GOOS == "linux" && (errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENOMEM))
}

// openHolder opens a socket that is bound to no port, and so receives nothing.
func openHolder(f medium.Family) (net.PacketConn, error) {
	syscall.ForkLock.RLock()
	fd, err := unix.Socket([medium.Families]int{unix.AF_INET, unix.AF_INET6}[f], unix.SOCK_DGRAM, 0)
	if err == nil {
		unix.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	file := os.NewFile(uintptr(fd), "mdns groups")
	defer file.Close()
	return net.FilePacketConn(file)
}

// receiveControl asks for the interface and destination of each packet.
func receiveControl(o options) error {
	if p, ok := o.(*ipv4.PacketConn); ok {
		return p.SetControlMessage(ipv4.FlagInterface|ipv4.FlagDst, true)
	}
	return o.(*ipv6.PacketConn).SetControlMessage(ipv6.FlagInterface|ipv6.FlagDst, true)
}

// parseControl returns link 0, which no interface has, for a bad message.
func parseControl(f medium.Family, control []byte) (link int, dst netip.Addr) {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	if f == medium.IPv4 && v4.Parse(control) == nil {
		dst, _ = netip.AddrFromSlice(v4.Dst)
		return v4.IfIndex, dst
	} else if f == medium.IPv6 && v6.Parse(control) == nil {
		dst, _ = netip.AddrFromSlice(v6.Dst)
		return v6.IfIndex, dst
	}
	return 0, dst
}

func marshalControl(f medium.Family, r route) []byte {
	if f == medium.IPv4 {
		return marshalControl4(r)
	}
	return (&ipv6.ControlMessage{IfIndex: r.link, Src: r.src.AsSlice()}).Marshal()
}
