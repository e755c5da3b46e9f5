package netmon

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// A source is a netlink socket that hears of changes to links and addresses.
// Its messages are only a signal to read the whole state again, so losing some
// does no harm.
type source struct {
	file *os.File
	conn syscall.RawConn
}

func newSource() (*source, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, os.NewSyscallError("netlink socket", err)
	}
	s := &source{file: os.NewFile(uintptr(fd), "netlink")}
	err = unix.Bind(fd, &unix.SockaddrNetlink{
		Family: unix.AF_NETLINK,
		Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR,
	})
	if err == nil {
		s.conn, err = s.file.SyscallConn()
	}
	if err != nil {
		s.close()
		return nil, os.NewSyscallError("netlink bind", err)
	}
	return s, nil
}

// wait blocks until something has changed, and drains the socket. It reports
// false if the socket has failed or is closed.
func (s *source) wait() bool {
	var buf [1]byte // the rest of each message is discarded
	var heard, broken bool
	err := s.conn.Read(func(fd uintptr) bool {
		for {
			switch _, err := unix.Read(int(fd), buf[:]); {
			case err == nil, errors.Is(err, unix.ENOBUFS):
				heard = true
			case errors.Is(err, unix.EAGAIN):
				return heard
			case !errors.Is(err, unix.EINTR):
				broken = true
				return true
			}
		}
	})
	return err == nil && !broken
}

func (s *source) close() { s.file.Close() }

// Links returns the state of all interfaces. Package net cannot tell carrier
// changes or tentative addresses, and reads all addresses once for each link.
func Links() ([]Link, error) {
	var links []Link
	position := make(map[int]int)
	err := dump(unix.RTM_GETLINK, unix.RTM_NEWLINK, func(header []byte, attrs []syscall.NetlinkRouteAttr) {
		l := parseLink(header, attrs)
		position[l.Index] = len(links)
		links = append(links, l)
	})
	if err != nil {
		return nil, err
	}
	err = dump(unix.RTM_GETADDR, unix.RTM_NEWADDR, func(header []byte, attrs []syscall.NetlinkRouteAttr) {
		index, prefix := parseAddr(header, attrs)
		if i, ok := position[index]; ok && prefix.IsValid() {
			links[i].Addrs = append(links[i].Addrs, prefix)
		}
	})
	return links, err
}

// dump calls f for each message of a table.
func dump(request int, reply uint16, f func(header []byte, attrs []syscall.NetlinkRouteAttr)) error {
	messages, err := readWhole(func() ([]byte, error) { return syscall.NetlinkRIB(request, unix.AF_UNSPEC) })
	if err != nil {
		return os.NewSyscallError("netlink dump", err)
	}
	for _, m := range messages {
		if m.Header.Type != reply {
			continue
		}
		attrs, err := syscall.ParseNetlinkRouteAttr(&m)
		if err != nil {
			return os.NewSyscallError("netlink dump", err)
		}
		f(m.Data, attrs)
	}
	return nil
}

// maxReads is how often a table is read while it keeps changing.
const maxReads = 10

// readWhole returns the messages of a table. A change while it is read can hide
// an entry that did not change, and a sound link would then seem to have gone.
// If every try is spoilt the last must do: the change wakes the source as well.
func readWhole(read func() ([]byte, error)) ([]syscall.NetlinkMessage, error) {
	spoilt := func(m syscall.NetlinkMessage) bool { return m.Header.Flags&unix.NLM_F_DUMP_INTR != 0 }
	for try := 1; ; try++ {
		table, err := read()
		if err != nil {
			return nil, err
		}
		messages, err := syscall.ParseNetlinkMessage(table)
		if try == maxReads || !slices.ContainsFunc(messages, spoilt) {
			return messages, err
		}
	}
}

// parseLink reads a struct ifinfomsg and its attributes; see rtnetlink(7).
func parseLink(header []byte, attrs []syscall.NetlinkRouteAttr) Link {
	const up = unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP
	u32 := binary.NativeEndian.Uint32
	flags := u32(header[8:])
	l := Link{
		Index:     int(u32(header[4:])),
		Up:        flags&up == up,
		Multicast: flags&unix.IFF_MULTICAST != 0,
		Loopback:  flags&unix.IFF_LOOPBACK != 0,
	}
	for _, a := range attrs {
		switch a.Attr.Type {
		case unix.IFLA_IFNAME:
			l.Name = unix.ByteSliceToString(a.Value)
		case unix.IFLA_MTU:
			l.MTU = int(u32(a.Value))
		case unix.IFLA_CARRIER_CHANGES:
			l.Epoch = u32(a.Value)
		}
	}
	return l
}

// parseAddr reads a struct ifaddrmsg and its attributes. The prefix is invalid
// for an address that is not yet, or never will be, usable (RFC 4862 §5.4).
func parseAddr(header []byte, attrs []syscall.NetlinkRouteAttr) (index int, prefix netip.Prefix) {
	family, bits, flags := header[0], int(header[1]), header[2]
	if family != unix.AF_INET && family != unix.AF_INET6 || flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0 {
		return 0, netip.Prefix{}
	}
	var addr netip.Addr
	for _, a := range attrs {
		// Where both are given, IFA_ADDRESS is the other end of the link.
		if a.Attr.Type == unix.IFA_LOCAL || a.Attr.Type == unix.IFA_ADDRESS && !addr.IsValid() {
			addr, _ = netip.AddrFromSlice(a.Value)
		}
	}
	return int(binary.NativeEndian.Uint32(header[4:])), netip.PrefixFrom(addr, bits)
}
