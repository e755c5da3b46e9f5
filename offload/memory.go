package offload

import (
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
)

// Memory is page-aligned memory outside the Go heap, which a device may
// therefore address. It is safe for concurrent use.
type Memory struct {
	b      []byte
	device bool // made by MapFile

	mu     sync.Mutex
	holds  int
	claims []Span // staging, and the rings and doorbells of back ends
	closed bool
}

// Alloc returns size bytes of zeroed host memory.
func Alloc(size int) (*Memory, error) {
	if size <= 0 {
		return nil, errorf(syscall.EINVAL, "cannot allocate %d bytes", size)
	}
	b, err := mapAnonymous(size)
	if err != nil {
		return nil, errorf(err, "allocate %d bytes", size)
	}
	return &Memory{b: b}, nil
}

// MapFile maps size bytes of f, shared and writable, from offset, a multiple
// of the system's page size. It serves for a drive's doorbells and its
// controller memory buffer, through a VFIO device or a PCI resource file. The
// mapping outlives f. Outside Unix, MapFile returns [errors.ErrUnsupported].
func MapFile(f *os.File, offset int64, size int) (*Memory, error) {
	b, err := mapFile(f, offset, size)
	if err != nil {
		return nil, errorf(err, "map %d bytes at offset %d of %q", size, offset, f.Name())
	}
	return &Memory{b: b, device: true}, nil
}

// Bytes returns the memory. The caller must not use it after Close.
func (m *Memory) Bytes() []byte { return m.b }

// Span returns the n bytes at offset. The call that takes it checks its bounds.
func (m *Memory) Span(offset, n int) Span { return Span{m, offset, n} }

// Close gives the memory up. It stays mapped until every [Region] and
// [Backend] that uses it is gone. Close may be called more than once.
func (m *Memory) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return nil
	}
	m.closed = true
	if m.holds > 0 {
		return nil
	}
	return unmap(m.b)
}

// hold keeps m mapped until release.
func (m *Memory) hold() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed && m.holds == 0 {
		return errorf(net.ErrClosed, "memory is closed")
	}
	m.holds++
	return nil
}

func (m *Memory) release() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.holds--; m.holds == 0 && m.closed {
		_ = unmap(m.b) // fails only for a range that was never mapped
	}
}

// A Span is a part of a [Memory].
type Span struct {
	Memory *Memory
	Offset int
	Len    int
}

// Bytes returns the span's memory. It panics if the span is out of bounds.
func (s Span) Bytes() []byte { return s.Memory.b[s.Offset:][:s.Len:s.Len] }

// check reports whether s is in bounds and starts at a multiple of align.
func (s Span) check(name string, align int) error {
	switch {
	case s.Memory == nil:
		return errorf(syscall.EINVAL, "%s has no memory", name)
	case s.Offset < 0 || s.Len <= 0 || s.Len > len(s.Memory.b)-s.Offset:
		return errorf(syscall.EINVAL, "%s of %d bytes at offset %d is not within its %d bytes of memory",
			name, s.Len, s.Offset, len(s.Memory.b))
	case s.Offset%align != 0:
		return errorf(syscall.EINVAL, "%s is at offset %d, not a multiple of %d", name, s.Offset, align)
	}
	return nil
}

// claim holds the memory of s, and keeps other claims off s, until unclaim.
func (s Span) claim() error {
	m := s.Memory
	if err := m.hold(); err != nil {
		return err
	}
	m.mu.Lock()
	taken := slices.ContainsFunc(m.claims, func(t Span) bool {
		return s.Offset < t.Offset+t.Len && t.Offset < s.Offset+s.Len
	})
	if !taken {
		m.claims = append(m.claims, s)
	}
	m.mu.Unlock()
	if taken {
		m.release()
		return errorf(syscall.EBUSY, "the %d bytes at offset %d overlap staging, a ring or a doorbell that is in use", s.Len, s.Offset)
	}
	return nil
}

func (s Span) unclaim() {
	m := s.Memory
	m.mu.Lock()
	m.claims = slices.DeleteFunc(m.claims, func(t Span) bool { return t == s })
	m.mu.Unlock()
	m.release()
}
