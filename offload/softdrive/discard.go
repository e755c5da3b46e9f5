package softdrive

import (
	"os"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// A Deallocator is a [Medium] that can give space back, as a thin volume does.
// The drive uses it for both Dataset Management and Write Zeroes.
type Deallocator interface {
	Medium
	// Deallocate frees the n bytes at off as far as it can. All of them read as
	// zeros afterwards, and Sync makes that durable.
	Deallocate(off, n int64) error
}

// An eraser has the optional operations of a medium. Each is nil if the medium
// lacks it.
type eraser struct {
	discard func(off, n int64) error // may leave the data as it is
	zero    func(off, n int64) error
}

func newEraser(m Medium) eraser {
	switch m := m.(type) {
	case Deallocator:
		return eraser{discard: m.Deallocate, zero: m.Deallocate}
	case *os.File:
		return fileEraser(m)
	}
	return eraser{}
}

// CanDiscard reports whether Dataset Management deallocates blocks of a namespace.
// It does for a [Deallocator], and on Linux for a block device that supports
// discard and a file whose file system can punch holes.
func (d *Drive) CanDiscard(nsid uint32) bool { return d.namespaces[nsid].discard != nil }

// CanWriteZeroes reports whether a namespace takes Write Zeroes. It does for a
// [Deallocator], and on Linux for every file and block device. The blocks are
// deallocated where that is possible.
func (d *Drive) CanWriteZeroes(nsid uint32) bool { return d.namespaces[nsid].zero != nil }

// discard runs Dataset Management.
func (r *runner) discard(sqe *nvme.SQE, ns *namespace) nvme.Status {
	if ns.discard == nil {
		return nvme.StatusInvalidOpcode | nvme.DNR
	}
	n, deallocate := sqe.Dataset()
	if !deallocate {
		return nvme.StatusSuccess
	}
	if status := r.walkPRPs(sqe, uint64(n)*nvme.RangeSize); status != nvme.StatusSuccess {
		return status
	}
	var data []byte
	for _, e := range r.extents {
		b := r.bus.at(e.addr, e.n)
		if b == nil {
			return nvme.StatusDataTransfer
		}
		data = append(data, b...)
	}
	return ns.erase(ns.discard, nvme.ParseRanges(data)...)
}

// writeZeroes runs Write Zeroes.
func (ns *namespace) writeZeroes(sqe *nvme.SQE) nvme.Status {
	if ns.zero == nil {
		return nvme.StatusInvalidOpcode | nvme.DNR
	}
	lba, blocks := sqe.Blocks()
	status := ns.erase(ns.zero, nvme.Range{LBA: lba, Blocks: uint32(blocks)})
	if status.OK() && sqe.FUA() && !ns.sync() {
		return nvme.StatusWriteFault
	}
	return status
}

// erase calls f for each range, unless one of them is out of bounds.
func (ns *namespace) erase(f func(off, n int64) error, ranges ...nvme.Range) nvme.Status {
	size := int64(ns.BlockSize)
	for _, r := range ranges {
		if !r.Within(uint64(ns.Size / size)) {
			return nvme.StatusLBARange | nvme.DNR
		}
	}
	for _, r := range ranges {
		if r.Blocks > 0 && f(int64(r.LBA)*size, int64(r.Blocks)*size) != nil {
			return nvme.StatusWriteFault
		}
	}
	return nvme.StatusSuccess
}
