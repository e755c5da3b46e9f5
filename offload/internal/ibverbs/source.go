//go:build ibverbs && linux && cgo

package ibverbs

// #include <errno.h>
import "C"

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// A source waits in Go's poller for the events of a library's descriptor.
type source struct {
	file *os.File
	conn syscall.RawConn
	try  func(uintptr) bool
	rc   C.int
}

// newSource makes fd non-blocking. take reads one event, or gives EAGAIN.
func newSource(fd C.int, take func() C.int) (*source, error) {
	own, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("dup", err)
	}
	err = unix.SetNonblock(own, true)
	s := &source{file: os.NewFile(uintptr(own), "rdma events")}
	if err == nil {
		s.conn, err = s.file.SyscallConn()
	}
	if err != nil {
		s.close()
		return nil, err
	}
	s.try = func(uintptr) bool {
		s.rc = take()
		return s.rc != C.EAGAIN
	}
	return s, nil
}

// next takes one event. It fails after close.
func (s *source) next() error {
	if err := s.conn.Read(s.try); err != nil {
		return err
	}
	return check("read an event", s.rc)
}

func (s *source) close() { _ = s.file.Close() }
