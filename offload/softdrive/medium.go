package softdrive

import (
	"context"
	"io"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// A Medium stores a namespace. An [os.File] is one. Its methods are called
// concurrently, and must not keep the slices that they are given.
type Medium interface {
	io.ReaderAt
	io.WriterAt
	// Sync makes all writes that have returned durable. Once it has failed, the
	// drive fails every Flush and Force Unit Access write of the namespace, with
	// Write Fault.
	Sync() error
}

// A syncer remembers that a medium has lost writes. Linux reports that to one
// fsync only, so a later or a concurrent one would call them durable.
type syncer struct {
	medium Medium
	mu     wait.Mutex // which testing/synctest can see through
	failed bool
}

func newSyncer(m Medium) *syncer { return &syncer{medium: m} }

// sync reports whether all writes so far are durable.
func (s *syncer) sync() bool {
	_ = s.mu.Lock(context.Background()) // It cannot fail.
	defer s.mu.Unlock()
	if s.medium.Sync() != nil {
		s.failed = true
	}
	return !s.failed
}

// Memory is a [Medium] of fixed size that lasts as long as the process. It is
// safe for concurrent use.
type Memory struct {
	mu sync.RWMutex
	b  []byte
}

// NewMemory returns size bytes of zeros.
func NewMemory(size int64) *Memory { return &Memory{b: make([]byte, size)} }

// ReadAt implements [io.ReaderAt].
func (m *Memory) ReadAt(p []byte, off int64) (int, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if n := copy(p, m.from(off)); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

// WriteAt implements [io.WriterAt].
func (m *Memory) WriteAt(p []byte, off int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n := copy(m.from(off), p); n < len(p) {
		return n, io.ErrShortWrite
	}
	return len(p), nil
}

// Sync does nothing.
func (*Memory) Sync() error { return nil }

func (m *Memory) from(off int64) []byte {
	if off < 0 || off > int64(len(m.b)) {
		return nil
	}
	return m.b[off:]
}
