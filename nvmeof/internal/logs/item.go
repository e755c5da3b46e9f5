package logs

import (
	"cmp"
	"hash/maphash"
	"math/bits"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// An Entry is an entry of either discovery log.
type Entry[E any] interface {
	fabrics.Entry | fabrics.HostEntry
	Validate() error
	Equal(E) bool
	Clone() E
}

// An Item is an entry as a log holds it. It never changes once it is in one.
type Item[E Entry[E]] struct {
	Entry  E
	Owners []fabrics.NQN // who registered it, for a filter
	Place  Place

	sum  uint64
	size int // of the extended form
	ncc  bool
}

// A Place orders the items of a log.
type Place struct {
	Group fabrics.NQN
	Rank  uint64
}

func (it *Item[E]) compare(o *Item[E]) int {
	return cmp.Or(cmp.Compare(it.Place.Group, o.Place.Group), cmp.Compare(it.Place.Rank, o.Place.Rank))
}

// NCC is bit 2 of EFLAGS in the entries of both logs (Figures 294 and 299).
const (
	offFlags = 10
	flagNCC  = 1 << 2
)

var seed = maphash.MakeSeed()

// NewItem returns the item for a valid entry, which it keeps.
func NewItem[E Entry[E]](e E) *Item[E] {
	it := &Item[E]{Entry: e}
	var room [nvme.MinExtendedSize + 64]byte
	b := it.append(room[:0], true, true)
	it.size, it.ncc = len(b), b[offFlags]&flagNCC != 0
	b[offFlags] &^= flagNCC
	it.sum = maphash.Bytes(seed, b)
	return it
}

// Sum identifies the entry's content but for NCC, within this process.
func (it *Item[E]) Sum() uint64 { return it.sum }

// NotConnected reports whether the entry has NCC set.
func (it *Item[E]) NotConnected() bool { return it.ncc }

// Marked returns a copy of it with NCC set or clear.
func (it *Item[E]) Marked(notConnected bool) *Item[E] {
	c := *it
	c.ncc = notConnected
	switch e := any(&c.Entry).(type) {
	case *fabrics.Entry:
		e.NotConnected = notConnected
	case *fabrics.HostEntry:
		e.NotConnected = notConnected
	}
	return &c
}

// weight is what an item adds to the digest of a view. Two views have the same
// digest if they have the same entries.
func (it *Item[E]) weight(showNCC bool) uint64 {
	if showNCC && it.ncc {
		return bits.RotateLeft64(it.sum, 31)
	}
	return it.sum
}

func (it *Item[E]) length(extended bool) int {
	if extended {
		return it.size
	}
	return nvme.EntrySize
}

func (it *Item[E]) append(b []byte, extended, showNCC bool) []byte {
	start := len(b)
	switch e := any(&it.Entry).(type) {
	case *fabrics.Entry:
		b = nvme.AppendEntry(b, e, extended)
	case *fabrics.HostEntry:
		b = nvme.AppendHostEntry(b, e)
	}
	if !showNCC {
		b[start+offFlags] &^= flagNCC
	}
	return b
}

// memory is about how many bytes the item takes.
func (it *Item[E]) memory() int { return 320 + it.size - nvme.EntrySize }
