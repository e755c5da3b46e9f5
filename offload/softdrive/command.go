package softdrive

import (
	"encoding/binary"
	"io"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A bus is a queue's address space. As behind an IOMMU, the drive reaches only
// what was mapped. The high bits of an address choose the mapping.
type bus struct {
	mu   sync.RWMutex
	maps [][]byte
}

const mapShift = 44

func (b *bus) add(s offload.Span) (uint64, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.maps = append(b.maps, s.Bytes())
	return uint64(len(b.maps)) << mapShift, nil
}

// at returns the n bytes at addr, or nil if they are not mapped.
func (b *bus) at(addr uint64, n int) []byte {
	b.mu.RLock()
	defer b.mu.RUnlock()
	i, off := addr>>mapShift-1, addr&(1<<mapShift-1)
	if i >= uint64(len(b.maps)) || off+uint64(n) > uint64(len(b.maps[i])) {
		return nil
	}
	return b.maps[i][off:][:n]
}

// An extent is a contiguous part of a command's data.
type extent struct {
	addr uint64
	n    int
}

// A runner runs one command at a time.
type runner struct {
	drive   *Drive
	bus     *bus
	extents []extent
	prompt  map[uint32]promptAccess // by NSID; nil for a worker
}

// command runs sqe. A read goes to from, unless that is nil.
func (r *runner) command(sqe *nvme.SQE, from io.ReaderAt) nvme.Status {
	d, op := r.drive, sqe.Opcode()
	ns, ok := d.namespaces[sqe.NSID()]
	switch {
	case op > nvme.OpRead && op != nvme.OpWriteZeroes && op != nvme.OpDatasetManagement:
		return nvme.StatusInvalidOpcode | nvme.DNR
	case sqe.Flags() != 0: // fused, or with an SGL
		return nvme.StatusInvalidField | nvme.DNR
	case !ok:
		return nvme.StatusInvalidNamespace | nvme.DNR
	case op == nvme.OpDatasetManagement:
		return r.discard(sqe, &ns)
	case op == nvme.OpWriteZeroes:
		return ns.writeZeroes(sqe)
	case op == nvme.OpFlush:
		if !ns.sync() {
			return nvme.StatusWriteFault
		}
		d.flushes.Add(1)
		return nvme.StatusSuccess
	}

	lba, blocks := sqe.Blocks()
	if total := uint64(ns.Size) / uint64(ns.BlockSize); lba > total || uint64(blocks) > total-lba {
		return nvme.StatusLBARange | nvme.DNR
	}
	if status := r.walkPRPs(sqe, uint64(blocks)*uint64(ns.BlockSize)); status != nvme.StatusSuccess {
		return status
	}
	if from == nil {
		from = ns.Medium
	}
	off := int64(lba) * int64(ns.BlockSize)
	for _, e := range r.extents {
		switch b := r.bus.at(e.addr, e.n); {
		case b == nil:
			return nvme.StatusDataTransfer
		case op == nvme.OpWrite:
			if n, err := ns.Medium.WriteAt(b, off); n < len(b) || err != nil {
				return nvme.StatusWriteFault
			}
		default:
			// A full read may come with io.EOF. A short one leaves old data in b.
			if n, _ := from.ReadAt(b, off); n < len(b) {
				return nvme.StatusReadError
			}
		}
		off += int64(e.n)
	}
	switch {
	case op == nvme.OpRead:
		d.reads.Add(1)
	case sqe.FUA() && !ns.sync():
		return nvme.StatusWriteFault
	default:
		d.writes.Add(1)
	}
	return nvme.StatusSuccess
}

// walkPRPs sets r.extents to the left bytes that the command's PRP entries
// describe (NVMe Base Specification 2.1 §4.3.1).
func (r *runner) walkPRPs(sqe *nvme.SQE, left uint64) nvme.Status {
	const misaligned, entrySize = nvme.StatusPRPOffset | nvme.DNR, 8
	page := uint64(r.drive.pageSize)
	prp1, next := sqe.PRPs()
	if prp1%4 != 0 {
		return misaligned
	}
	first := min(left, page-prp1%page)
	r.extents = append(r.extents[:0], extent{prp1, int(first)})
	left -= first
	isList := left > page
	if isList && next%entrySize != 0 {
		return misaligned
	}
	for left > 0 {
		addr, chains := next, false
		if isList {
			entry := r.bus.at(next, entrySize)
			if entry == nil {
				return nvme.StatusDataTransfer
			}
			addr, next = binary.LittleEndian.Uint64(entry), next+entrySize
			chains = next%page == 0 && left > page
		}
		switch {
		case addr%page != 0:
			return misaligned
		case chains:
			next = addr
			continue
		}
		n := min(left, page)
		if last := &r.extents[len(r.extents)-1]; last.addr+uint64(last.n) == addr && last.n < 1<<30 {
			last.n += int(n)
		} else {
			r.extents = append(r.extents, extent{addr, int(n)})
		}
		left -= n
	}
	return nvme.StatusSuccess
}
