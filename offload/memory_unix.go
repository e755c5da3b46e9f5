//go:build unix

package offload

import (
	"os"

	"golang.org/x/sys/unix"
)

const readWrite = unix.PROT_READ | unix.PROT_WRITE

func mapAnonymous(size int) ([]byte, error) {
	return unix.Mmap(-1, 0, size, readWrite, unix.MAP_ANON|unix.MAP_PRIVATE)
}

func mapFile(f *os.File, offset int64, size int) (b []byte, err error) {
	conn, err := f.SyscallConn()
	if err != nil {
		return nil, err
	}
	if err := conn.Control(func(fd uintptr) {
		b, err = unix.Mmap(int(fd), offset, size, readWrite, unix.MAP_SHARED)
	}); err != nil {
		return nil, err
	}
	return b, err
}

func unmap(b []byte) error { return unix.Munmap(b) }
