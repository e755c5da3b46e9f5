package link

import (
	"cmp"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// batchSize is the most packets that one system call receives.
const batchSize = 8

// A reader receives with recvmmsg(2), because system calls are most of what a
// query costs. The ReadBatch of x/net would allocate for every packet.
type reader struct {
	raw     syscall.RawConn
	receive func(fd uintptr) bool // receiveBatch, bound once
	deliver packetFunc
	err     error

	headers [batchSize]mmsghdr
	slots   [batchSize]struct {
		iov     unix.Iovec
		control [maxControl]byte // follows iov, which aligns it as a cmsghdr needs
		src     sockaddr
		data    [medium.MaxPacket]byte
	}
}

// An mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	len uint32
}

func newReader(c *net.UDPConn, deliver packetFunc) *reader {
	r := &reader{deliver: deliver}
	r.raw, _ = c.SyscallConn() // which fails only for a nil c
	r.receive = r.receiveBatch
	for i := range r.slots {
		s := &r.slots[i]
		s.iov.Base = &s.data[0]
		s.iov.SetLen(len(s.data))
		r.headers[i].Msghdr = unix.Msghdr{Name: &s.src[0], Iov: &s.iov, Iovlen: 1, Control: &s.control[0]}
		r.headers[i].reset()
	}
	return r
}

// reset restores the sizes of the buffers, which the kernel overwrites.
func (h *mmsghdr) reset() {
	h.Namelen = unix.SizeofSockaddrInet6
	h.SetControllen(maxControl)
}

// read waits for packets and delivers them, until an error or a full batch.
func (r *reader) read() error {
	r.err = nil
	err := r.raw.Read(r.receive)
	return cmp.Or(err, r.err)
}

// receiveBatch delivers the packets that are waiting. It returns false if the
// socket is now empty. A short batch shows that, which saves the call that would
// fail with EAGAIN: the poller reports each packet that arrives afterwards.
func (r *reader) receiveBatch(fd uintptr) bool {
	n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&r.headers)), batchSize, 0, 0, 0)
	if errno == unix.EAGAIN {
		return false
	} else if errno != 0 {
		r.err = os.NewSyscallError("recvmmsg", errno)
		return true
	}
	for i := range n {
		h, s := &r.headers[i], &r.slots[i]
		r.deliver(s.data[:h.len], s.control[:h.Controllen], s.src.addrPort())
		h.reset()
	}
	return n == batchSize
}
