package link

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

const (
	hopLimit   = 255     // RFC 6762 §11
	bufferSize = 4 << 20 // asked for; the system may grant less
	maxControl = 128     // room for the control message of a packet
)

var networks = [medium.Families]string{"udp4", "udp6"}

// options are the socket options that x/net names alike in both families.
type options interface {
	JoinGroup(*net.Interface, net.Addr) error
	LeaveGroup(*net.Interface, net.Addr) error
	SetMulticastInterface(*net.Interface) error
	SetMulticastLoopback(bool) error
	Close() error
}

func optionsOf(c net.PacketConn, f medium.Family) options {
	if f == medium.IPv4 {
		return options4(c)
	}
	return ipv6.NewPacketConn(c)
}

// A socket is port 5353 in one family.
type socket struct {
	family medium.Family
	conn   *net.UDPConn
	writer *writer

	// Linux allows a socket 20 IPv4 memberships, but gives it the packets of
	// groups that any socket has joined (IP_MULTICAST_ALL is on by default). The
	// first holder is conn itself.
	holders []options
	joined  map[int]options // by link

	route   route  // of the last packet sent,
	control []byte // and its control message
}

// A route is a link and a source address, which may be zero.
type route struct {
	link int
	src  netip.Addr
}

// portInUse binds the port without sharing it, to see if another has it (RFC 6762 §15.1).
func portInUse(f medium.Family) bool {
	c, err := net.ListenUDP(networks[f], &net.UDPAddr{Port: medium.Port})
	if err != nil {
		return errors.Is(err, errAddrInUse)
	}
	c.Close()
	return false
}

func openSocket(f medium.Family) (*socket, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(fd uintptr) { err = prepare(fd, f) })
		return errors.Join(closed, err)
	}}
	var c net.PacketConn
	var err error
	// Another responder that is starting holds the port for an instant, as we did.
	for try := range 5 {
		time.Sleep(time.Duration(try) * 10 * time.Millisecond)
		if c, err = config.ListenPacket(context.Background(), networks[f], fmt.Sprintf(":%d", medium.Port)); !errors.Is(err, errAddrInUse) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	s := &socket{family: f, conn: c.(*net.UDPConn), holders: []options{optionsOf(c, f)}, joined: make(map[int]options)}
	_, _ = s.conn.SetReadBuffer(bufferSize), s.conn.SetWriteBuffer(bufferSize)
	if f == medium.IPv4 {
		p := ipv4.NewPacketConn(c)
		err = errors.Join(p.SetTTL(hopLimit), p.SetMulticastTTL(hopLimit))
	} else {
		p := ipv6.NewPacketConn(c)
		err = errors.Join(p.SetHopLimit(hopLimit), p.SetMulticastHopLimit(hopLimit))
	}
	if err = errors.Join(err, s.holders[0].SetMulticastLoopback(true), receiveControl(s.holders[0])); err == nil {
		s.writer, err = newWriter(s.conn)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return s, nil
}

func (s *socket) group() net.Addr { return &net.UDPAddr{IP: s.family.Group().AsSlice()} }

func (s *socket) join(l netmon.Link) (err error) {
	iface := &net.Interface{Index: l.Index, Name: l.Name}
	for i := 0; ; i++ {
		fresh := i == len(s.holders)
		if fresh {
			c, err := openHolder(s.family)
			if err != nil {
				return err
			}
			s.holders = append(s.holders, optionsOf(c, s.family))
		}
		switch err = s.holders[i].JoinGroup(iface, s.group()); {
		case err == nil:
			s.joined[l.Index] = s.holders[i]
			return nil
		case fresh:
			s.holders[i].Close()
			s.holders = s.holders[:i]
			return err
		case !tooManyGroups(err):
			return err
		}
	}
}

func (s *socket) leave(l netmon.Link) {
	// This fails if the interface has gone, which is as good.
	_ = s.joined[l.Index].LeaveGroup(&net.Interface{Index: l.Index, Name: l.Name}, s.group())
	delete(s.joined, l.Index)
}

func (s *socket) send(p medium.Packet) error {
	if r := (route{p.Link, p.Src.Addr()}); r != s.route {
		if r.link != s.route.link && !controlPicksLink {
			if err := s.holders[0].SetMulticastInterface(&net.Interface{Index: r.link}); err != nil {
				return err
			}
		}
		s.route, s.control = r, marshalControl(s.family, r)
	}
	return s.writer.write(p.Data, s.control, p.Dst)
}

// read passes on packets until the socket is closed.
func (s *socket) read(receive func(medium.Packet), log *slog.Logger) {
	var p medium.Packet
	var parsed []byte // the control message that p.Link and p.Dst are from
	r := newReader(s.conn, func(data, control []byte, src netip.AddrPort) {
		if len(data) == medium.MaxPacket { // over the limit of RFC 6762 §17, and perhaps cut short
			return
		}
		if !bytes.Equal(control, parsed) {
			link, dst := parseControl(s.family, control)
			p.Link, p.Dst = link, netip.AddrPortFrom(dst.Unmap(), medium.Port)
			parsed = append(parsed[:0], control...)
		}
		p.Src, p.Data = netip.AddrPortFrom(src.Addr().WithZone("").Unmap(), src.Port()), data
		receive(p)
	})
	for {
		switch err := r.read(); {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil && !errors.Is(err, errTooLarge):
			log.Debug("cannot receive", "family", s.family, "err", err)
			time.Sleep(time.Millisecond) // in case it keeps failing
		}
	}
}

// A packetFunc takes a packet and its control message, neither of which it keeps.
// It must not close the socket.
type packetFunc func(data, control []byte, src netip.AddrPort)

func (s *socket) close() (err error) {
	for _, h := range s.holders {
		err = errors.Join(err, h.Close())
	}
	return err
}
