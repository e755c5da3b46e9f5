package softdrive

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	punchHole = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	zeroRange = unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE
)

// fileEraser finds out what a file or a block device can do, and changes no data.
func fileEraser(f *os.File) eraser {
	var st unix.Stat_t
	if control(f, func(fd int) error { return unix.Fstat(fd, &st) }) != nil {
		return eraser{}
	}
	e := eraser{zero: func(off, n int64) error { return zeroFile(f, off, n) }}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		// Only an attempt shows whether a file system can punch holes, so one is
		// punched far past the end.
		if fallocate(f, punchHole, st.Size+1<<30, 1) == nil {
			e.discard = func(off, n int64) error { return fallocate(f, punchHole, off, n) }
		}
	case unix.S_IFBLK:
		device := uint64(st.Rdev) //nolint:unconvert // it has 32 bits on MIPS
		if sector := queueLimit(device, "logical_block_size"); sector > 0 && queueLimit(device, "discard_max_bytes") > 0 {
			e.discard = func(off, n int64) error { return discardSectors(f, sector, off, n) }
		}
	default:
		return eraser{}
	}
	return e
}

// queueLimit returns an attribute of a block device's queue, or 0. A partition has
// the queue of its disk.
func queueLimit(device uint64, name string) int64 {
	for _, dir := range []string{"queue", "../queue"} {
		if b, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s/%s", unix.Major(device), unix.Minor(device), dir, name)); err == nil {
			n, _ := strconv.ParseInt(strings.TrimSpace(string(b)), 10, 64)
			return n
		}
	}
	return 0
}

// discardSectors discards the whole sectors within the n bytes at off. A device's
// sector may be larger than a block of the namespace.
func discardSectors(f *os.File, sector, off, n int64) error {
	start, end := (off+sector-1)/sector*sector, (off+n)/sector*sector
	if start >= end {
		return nil
	}
	span := [2]int64{start, end - start}
	return control(f, func(fd int) error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
			return errno
		}
		return nil
	})
}

// zeroFile zeroes the n bytes at off in the cheapest way that f has. A block device
// takes either mode of fallocate only for whole sectors, and punches a hole only if
// that is sure to read as zeros.
func zeroFile(f *os.File, off, n int64) error {
	for _, mode := range []uint32{punchHole, zeroRange} {
		if err := fallocate(f, mode, off, n); !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, unix.EINVAL) {
			return err
		}
	}
	zeros := make([]byte, min(n, 128<<10))
	for end := off + n; off < end; off += int64(len(zeros)) {
		if _, err := f.WriteAt(zeros[:min(end-off, int64(len(zeros)))], off); err != nil {
			return err
		}
	}
	return nil
}

func fallocate(f *os.File, mode uint32, off, n int64) error {
	return control(f, func(fd int) error { return unix.Fallocate(fd, mode, off, n) })
}

// control makes a system call on f, again if a signal interrupts it.
func control(f *os.File, call func(fd int) error) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closed := conn.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = call(int(fd))
		}
	})
	return errors.Join(closed, err)
}
