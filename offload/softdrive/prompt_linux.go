package softdrive

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// promptAccessToFile reads the part of f that is in the page cache, unless f
// bypasses that. It writes only to tmpfs: elsewhere, a write may wait for the
// journal or for writeback.
func promptAccessToFile(f *os.File) (access promptAccess) {
	conn, err := f.SyscallConn()
	if err != nil {
		return access
	}
	_ = conn.Control(func(fd uintptr) { // on failure there is no reader
		if flags, err := unix.FcntlInt(fd, unix.F_GETFL, 0); err != nil || flags&unix.O_DIRECT != 0 {
			return
		}
		if inMemory(int(fd)) {
			access = promptAccess{reader: f, writes: true}
			return
		}
		r := &noWaitReader{conn: conn}
		r.read = func(fd uintptr) { r.n, r.err = unix.Preadv2(int(fd), r.iov[:], r.off, unix.RWF_NOWAIT) }
		access.reader = r
	})
	return access
}

// inMemory reports whether fd is a regular file on tmpfs, which has no device
// to wait for and refuses RWF_NOWAIT. The node of a block device is on tmpfs too.
func inMemory(fd int) bool {
	var file unix.Stat_t
	var fs unix.Statfs_t
	return unix.Fstat(fd, &file) == nil && file.Mode&unix.S_IFMT == unix.S_IFREG &&
		unix.Fstatfs(fd, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
}

// A noWaitReader keeps the arguments and results of its system call in fields,
// so that a read allocates no closure.
type noWaitReader struct {
	conn syscall.RawConn
	read func(fd uintptr)
	iov  [1][]byte
	off  int64
	n    int
	err  error
}

func (r *noWaitReader) ReadAt(p []byte, off int64) (int, error) {
	if errors.Is(r.err, errors.ErrUnsupported) {
		return 0, r.err // and it will be so again
	}
	r.iov[0], r.off = p, off
	if err := r.conn.Control(r.read); err != nil {
		return 0, err
	}
	if r.err == nil && r.n < len(p) {
		return r.n, unix.EAGAIN
	}
	return max(r.n, 0), r.err
}
