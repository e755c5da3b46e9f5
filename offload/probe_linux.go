package offload

import (
	"encoding/binary"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// From the kernel's rdma/rdma_netlink.h.
const (
	nldevGet          = 5<<10 | 1 // RDMA_NL_NLDEV, RDMA_NLDEV_CMD_GET
	nldevAttrName     = 2
	nldevAttrCapFlags = 4
)

// capabilityFlags returns the 64-bit capability flags of all devices by name.
// It asks through netlink, which needs neither cgo nor access to the devices.
func capabilityFlags() (map[string]uint64, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_RDMA)
	if err != nil {
		return nil, os.NewSyscallError("netlink socket", err)
	}
	f := os.NewFile(uintptr(fd), "netlink")
	defer f.Close()
	err = binary.Write(f, binary.NativeEndian,
		unix.NlMsghdr{Len: unix.NLMSG_HDRLEN, Type: nldevGet, Flags: unix.NLM_F_REQUEST | unix.NLM_F_DUMP})
	if err != nil {
		return nil, err
	}
	flags := make(map[string]uint64)
	for buf := make([]byte, 64<<10); ; {
		n, err := f.Read(buf)
		if err != nil {
			return nil, err
		}
		msgs, err := syscall.ParseNetlinkMessage(buf[:n])
		if err != nil {
			return nil, err
		}
		for _, m := range msgs {
			if m.Header.Type == unix.NLMSG_DONE || m.Header.Type == unix.NLMSG_ERROR {
				if len(m.Data) >= 4 && binary.NativeEndian.Uint32(m.Data) != 0 {
					return nil, os.NewSyscallError("netlink", syscall.Errno(-int32(binary.NativeEndian.Uint32(m.Data))))
				}
				return flags, nil
			}
			if name, v, ok := parseDevice(m.Data); ok {
				flags[name] = v
			}
		}
	}
}

// parseDevice reads a device's netlink attributes.
func parseDevice(b []byte) (name string, flags uint64, ok bool) {
	for len(b) >= unix.NLA_HDRLEN {
		size := int(binary.NativeEndian.Uint16(b))
		if size < unix.NLA_HDRLEN || size > len(b) {
			break
		}
		switch kind, value := binary.NativeEndian.Uint16(b[2:]), b[unix.NLA_HDRLEN:size]; {
		case kind == nldevAttrName:
			name = unix.ByteSliceToString(value)
		case kind == nldevAttrCapFlags && len(value) == 8:
			flags, ok = binary.NativeEndian.Uint64(value), true
		}
		b = b[min((size+unix.NLA_ALIGNTO-1)&^(unix.NLA_ALIGNTO-1), len(b)):]
	}
	return name, flags, ok
}
