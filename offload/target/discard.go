package target

import (
	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// This file serves Dataset Management and Write Zeroes, which no provider offloads.

const (
	// erasePiece is the most bytes that a drive discards in one command. A host may
	// name the whole disk at once, which could outlast the timeout of a sound drive.
	erasePiece = 256 << 20
	// maxDiscardBlocks is the longest range that hosts are told to send (DMRSL), so
	// that they do not time out either. It is 1 GiB in blocks of 512 bytes.
	maxDiscardBlocks = 1 << 21
)

// optionalCommands returns those that every namespace of s supports, as bits of
// ONCS. It needs srv.mu.
func (s *Subsystem) optionalCommands() uint16 {
	oncs := uint16(nvme.ONCSDatasetManagement | nvme.ONCSWriteZeroes)
	for _, ns := range s.active() {
		oncs &= ns.oncs
	}
	return oncs
}

// discard runs Dataset Management. Its attributes are advice, so it succeeds if the
// drive cannot follow it.
func (q *queue) discard(cmd command, ns *namespace) (reply, error) {
	n, deallocate := cmd.Dataset()
	// Some hosts send room for all 256 ranges, however few they use.
	data := make([]byte, max(n*nvme.RangeSize, min(cmd.raw.DataLen(), 256*nvme.RangeSize)))
	if r := cmd.fetch(data); !r.status.OK() {
		return r, nil
	}
	ranges := nvme.ParseRanges(data[:n*nvme.RangeSize])
	for _, r := range ranges {
		if !r.Within(ns.blocks) {
			return failure(nvme.StatusLBARange), nil
		}
	}
	if !deallocate || ns.oncs&nvme.ONCSDatasetManagement == 0 {
		return reply{}, nil
	}
	return q.inPieces(ns, ranges, erasePiece, func(b *backend, r nvme.Range) error {
		sqe, data := nvme.Discard(ns.DriveID, r)
		return b.do(sqe, copy(b.soft.buffer, data))
	})
}

// writeZeroes runs Write Zeroes. A host learns of it for a whole controller, so it
// may send it to a namespace that was added later, and whose drive lacks it. That
// drive gets writes.
func (q *queue) writeZeroes(cmd command, ns *namespace) (reply, error) {
	lba, blocks := cmd.Blocks()
	whole := nvme.Range{LBA: lba, Blocks: uint32(blocks)}
	if !whole.Within(ns.blocks) {
		return failure(nvme.StatusLBARange), nil
	}
	if ns.oncs&nvme.ONCSWriteZeroes == 0 {
		return q.inPieces(ns, []nvme.Range{whole}, softBufferSize(q.srv.cfg.SRQ), func(b *backend, r nvme.Range) error {
			n := int(r.Blocks) * ns.blockSize
			clear(b.soft.buffer[:n])
			return b.do(ns.blockCommand(nvme.OpWrite, r, cmd.FUA()), n)
		})
	}
	// The drive's largest transfer does not bind this command, but some drives act as if it did.
	return q.inPieces(ns, []nvme.Range{whole}, min(erasePiece, ns.maxIOSize), func(b *backend, r nvme.Range) error {
		sqe := ns.blockCommand(nvme.OpWriteZeroes, r, cmd.FUA())
		sqe.SetCDW(12, sqe.CDW(12)|cmd.CDW(12)&nvme.WriteZeroesDeallocate)
		return b.do(sqe, 0)
	})
}

// inPieces changes the blocks of ranges with f, at most size bytes at a time. Other
// hosts' commands may come between the pieces.
func (q *queue) inPieces(ns *namespace, ranges []nvme.Range, size int, f func(*backend, nvme.Range) error) (reply, error) {
	for _, rest := range ranges {
		for rest.Blocks > 0 {
			piece := nvme.Range{LBA: rest.LBA, Blocks: min(rest.Blocks, uint32(size/ns.blockSize))}
			if err := q.modify(ns, func(b *backend) error { return f(b, piece) }); err != nil {
				return q.outcome(err)
			}
			rest.LBA, rest.Blocks = rest.LBA+uint64(piece.Blocks), rest.Blocks-piece.Blocks
		}
	}
	return reply{}, nil
}
