package netmon

import (
	"errors"
	"os"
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
