package link

import (
	"errors"
	"net"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

const (
	errAddrInUse     = windows.WSAEADDRINUSE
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
