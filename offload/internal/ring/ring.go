// Package ring holds the mechanics of a PCIe NVMe queue pair that its hosts and
// the software drive share: doorbells, phase tags and PRP lists.
package ring

import (
	"encoding/binary"
	"runtime"
	"sync/atomic"
	"unsafe"
)

// DoorbellSize is the size of a doorbell register.
const DoorbellSize = 4

// A Word is a little-endian 32-bit word that a device also accesses. A Store
// publishes the writes before it, and a Load comes before the reads after it.
type Word struct{ p *uint32 }

// WordAt returns the word at the start of b, which must be 4-byte aligned.
func WordAt(b []byte) Word { return Word{(*uint32)(unsafe.Pointer((*[4]byte)(b)))} }

// Load reads the word.
func (w Word) Load() uint32 { return littleEndian(atomic.LoadUint32(w.p)) }

// Store writes the word with one 32-bit store.
//
//go:noinline
func (w Word) Store(v uint32) {
	if runtime.GOARCH == "amd64" || runtime.GOARCH == "386" {
		// An atomic store is a locked exchange here, which would also read a
		// doorbell register. Plain stores keep their order on x86.
		*w.p = v
		return
	}
	atomic.StoreUint32(w.p, littleEndian(v))
}

// littleEndian converts between native and little-endian order, either way.
func littleEndian(v uint32) uint32 {
	var b [4]byte
	binary.LittleEndian.PutUint32(b[:], v)
	return binary.NativeEndian.Uint32(b[:])
}

// A Result is the last word of a completion entry.
type Result struct {
	CID    uint16
	Status uint16 // without the phase tag
	Phase  bool
}

// LoadResult reads the last word of the completion entry at the start of cqe.
func LoadResult(cqe []byte) Result {
	v := WordAt(cqe[12:]).Load()
	return Result{CID: uint16(v), Phase: v>>16&1 != 0, Status: uint16(v >> 17)}
}

// Store writes r, which publishes the completion entry at the start of cqe.
func (r Result) Store(cqe []byte) {
	v := uint32(r.CID) | uint32(r.Status)<<17
	if r.Phase {
		v |= 1 << 16
	}
	WordAt(cqe[12:]).Store(v)
}
