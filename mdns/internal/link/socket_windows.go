package link

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/windows"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

const (
	errAddrInUse     = windows.WSAEADDRINUSE
	errTooLarge      = windows.WSAEMSGSIZE
	controlPicksLink = false
)

// prepare lets other responders have the port too (RFC 6762 §15.1), and asks for
// the interface and destination of each packet, which x/net cannot do here.
func prepare(fd uintptr, f medium.Family) error {
	level, option := windows.IPPROTO_IP, windows.IP_PKTINFO
	if f == medium.IPv6 {
		level, option = windows.IPPROTO_IPV6, windows.IPV6_PKTINFO
	}
	return errors.Join(
		windows.SetsockoptInt(windows.Handle(fd), windows.SOL_SOCKET, windows.SO_REUSEADDR, 1),
		windows.SetsockoptInt(windows.Handle(fd), level, option, 1),
	)
}

func tooManyGroups(error) bool                         { return false }
func openHolder(medium.Family) (net.PacketConn, error) { return nil, errors.ErrUnsupported }
func receiveControl(options) error                     { return nil }

// byIndex names an interface by its index, as an address in 0.0.0.0/8. x/net would
// look up its IPv4 address on every call, and so could not leave a group once that
// address has gone.
type byIndex struct {
	*ipv4.PacketConn
	conn *net.UDPConn
}

func options4(c net.PacketConn) options { return byIndex{ipv4.NewPacketConn(c), c.(*net.UDPConn)} }

func (o byIndex) JoinGroup(i *net.Interface, group net.Addr) error {
	return o.set(windows.IP_ADD_MEMBERSHIP, group.(*net.UDPAddr).IP.To4(), i)
}

func (o byIndex) LeaveGroup(i *net.Interface, group net.Addr) error {
	return o.set(windows.IP_DROP_MEMBERSHIP, group.(*net.UDPAddr).IP.To4(), i)
}

func (o byIndex) SetMulticastInterface(i *net.Interface) error {
	return o.set(windows.IP_MULTICAST_IF, nil, i)
}

// set sets an option whose value is a group, if any, and an interface.
func (o byIndex) set(option int32, group net.IP, i *net.Interface) error {
	raw, err := o.conn.SyscallConn()
	if err != nil {
		return err
	}
	value := binary.BigEndian.AppendUint32(append([]byte(nil), group...), uint32(i.Index))
	closed := raw.Control(func(fd uintptr) {
		err = windows.Setsockopt(windows.Handle(fd), windows.IPPROTO_IP, option, &value[0], int32(len(value)))
	})
	return errors.Join(closed, os.NewSyscallError("setsockopt", err))
}

// A pktinfo is a control message: a WSACMSGHDR and its data.
type pktinfo[T windows.IN_PKTINFO | windows.IN6_PKTINFO] struct {
	header windows.WSACMSGHDR
	info   T
}

func (p *pktinfo[T]) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(p)), unsafe.Sizeof(*p))
}

// parseControl returns link 0, which no interface has, for a missing message.
func parseControl(f medium.Family, control []byte) (link int, dst netip.Addr) {
	if f == medium.IPv4 {
		var p pktinfo[windows.IN_PKTINFO]
		copy(p.bytes(), control)
		return int(p.info.Ifindex), netip.AddrFrom4(p.info.Addr)
	}
	var p pktinfo[windows.IN6_PKTINFO]
	copy(p.bytes(), control)
	return int(p.info.Ifindex), netip.AddrFrom16(p.info.Addr)
}

func marshalControl(f medium.Family, r route) []byte {
	const headerLen = unsafe.Sizeof(windows.WSACMSGHDR{})
	if f == medium.IPv4 {
		p := &pktinfo[windows.IN_PKTINFO]{info: windows.IN_PKTINFO{Ifindex: uint32(r.link)}}
		p.header = windows.WSACMSGHDR{Len: headerLen + unsafe.Sizeof(p.info), Level: windows.IPPROTO_IP, Type: windows.IP_PKTINFO}
		copy(p.info.Addr[:], r.src.AsSlice())
		return p.bytes()
	}
	p := &pktinfo[windows.IN6_PKTINFO]{info: windows.IN6_PKTINFO{Ifindex: uint32(r.link)}}
	p.header = windows.WSACMSGHDR{Len: headerLen + unsafe.Sizeof(p.info), Level: windows.IPPROTO_IPV6, Type: windows.IPV6_PKTINFO}
	copy(p.info.Addr[:], r.src.AsSlice())
	return p.bytes()
}

type writer struct{ conn *net.UDPConn }

func newWriter(c *net.UDPConn) (*writer, error) { return &writer{c}, nil }

func (w *writer) write(data, control []byte, to netip.AddrPort) error {
	_, _, err := w.conn.WriteMsgUDPAddrPort(data, control, to)
	return err
}
