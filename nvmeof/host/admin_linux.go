package host

import (
	"bytes"
	"context"
	"errors"
	"os"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// passthru is struct nvme_passthru_cmd of <linux/nvme_ioctl.h>.
type passthru struct {
	opcode, flags        uint8
	_                    uint16
	nsid                 uint32
	_                    [2]uint32
	metadata, addr       uint64
	metadataLen, dataLen uint32
	cdw                  [6]uint32 // 10 to 15
	timeoutMS, result    uint32
}

// ioctlAdmin is NVME_IOCTL_ADMIN_CMD, which is the same on every architecture.
const ioctlAdmin = 0xc0484e41

// A charDevice is /dev/nvmeN and a socket for the kernel's events.
type charDevice struct {
	name           string
	device, events *os.File
}

func (k linux) open(name string) (adminQueue, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	d := &charDevice{name: name, events: os.NewFile(uintptr(fd), "uevent")}
	if err = os.NewSyscallError("bind", unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1})); err == nil {
		d.device, err = os.Open(k.path("dev", name))
	}
	if err != nil {
		d.events.Close()
		return nil, err
	}
	return d, nil
}

func (d *charDevice) read(sqe nvme.SQE, buf []byte) error {
	// The kernel gets the address as a number, so the buffer must not move.
	var pin runtime.Pinner
	pin.Pin(&buf[0])
	defer pin.Unpin()
	cmd := passthru{
		opcode:    uint8(sqe.Opcode()),
		nsid:      sqe.NSID(),
		addr:      uint64(uintptr(unsafe.Pointer(&buf[0]))),
		dataLen:   uint32(len(buf)),
		timeoutMS: uint32(commandTimeout.Milliseconds()),
	}
	for i := range cmd.cdw {
		cmd.cdw[i] = sqe.CDW(10 + i)
	}
	status, _, errno := unix.Syscall(unix.SYS_IOCTL, d.device.Fd(), ioctlAdmin, uintptr(unsafe.Pointer(&cmd)))
	switch {
	case errno != 0:
		return &os.PathError{Op: "ioctl", Path: d.device.Name(), Err: errno}
	case status != 0:
		return nvme.Status(status)
	}
	return nil
}

// wait returns at any uevent of the controller: a change notice, a reconnection or its
// removal. Reading the log then shows which it was.
func (d *charDevice) wait(ctx context.Context, timeout time.Duration) error {
	if err := d.events.SetReadDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { d.events.Close() })()
	buf, mark := make([]byte, 8192), []byte("\x00DEVNAME="+d.name+"\x00")
	for {
		switch n, err := d.events.Read(buf); {
		case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, unix.ENOBUFS): // The latter: events were lost.
			return nil
		case err != nil || bytes.Contains(buf[:n], mark):
			return err
		}
	}
}

func (d *charDevice) close() {
	d.device.Close()
	d.events.Close()
}
