package vfio

import (
	"os"
	"runtime"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The interface of <linux/vfio.h>. Every request is _IO(';', 100+n).
const (
	getAPIVersion       = 0
	checkExtension      = 1
	setIOMMU            = 2
	groupGetStatus      = 3
	groupSetContainer   = 4
	groupGetDeviceFD    = 6
	deviceGetRegionInfo = 8
	deviceGetIRQInfo    = 9
	deviceSetIRQs       = 10
	deviceReset         = 11
	iommuGetInfo        = 12
	iommuMapDMA         = 13
	iommuUnmapDMA       = 14

	apiVersion   = 0
	type1v2IOMMU = 3
	groupViable  = 1 << 0
	regionMmap   = 1 << 2
	configRegion = 7
	dmaReadWrite = 1<<0 | 1<<1
	capIOVARange = 1

	irqMSIX    = 2
	irqError   = 3
	irqRequest = 4

	irqDataNone    = 1 << 0
	irqDataEventfd = 1 << 2
	irqTrigger     = 1 << 5
)

type groupStatus struct{ argsz, flags uint32 }

type regionInfo struct {
	argsz, flags, index, _ uint32
	size, offset           uint64
}

type irqInfo struct{ argsz, _, index, count uint32 }

type dmaMap struct {
	argsz, flags      uint32
	vaddr, iova, size uint64
}

type dmaUnmap struct {
	argsz, _   uint32
	iova, size uint64
}

// request returns the number of request n. Some architectures mark an ioctl
// without a direction by a bit.
func request(n uintptr) uintptr {
	if strings.HasPrefix(runtime.GOARCH, "ppc") || strings.HasPrefix(runtime.GOARCH, "mips") {
		n += 1 << 29
	}
	return ';'<<8 + 100 + n
}

// ioctlInt makes a request whose argument is a number.
func ioctlInt(f *os.File, n, arg uintptr) (int, error) {
	r, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), request(n), arg)
	return result(r, errno)
}

// ioctl makes a request whose argument is a pointer.
func ioctl[T any](f *os.File, n uintptr, arg *T) (int, error) {
	r, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), request(n), uintptr(unsafe.Pointer(arg)))
	return result(r, errno)
}

func result(r uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(r), nil
}

func sizeOf[T any]() uint32 {
	var v T
	return uint32(unsafe.Sizeof(v))
}
