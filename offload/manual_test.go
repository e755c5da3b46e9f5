package offload_test

import (
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

const manualResult = 0x0102030405060708

// A manualDrive is a queue pair that the test works by hand. Like a real drive
// without MSI-X, it gets no notice of doorbells and raises no interrupt.
type manualDrive struct {
	*rig
	cfg            offload.BackendConfig
	sqBell, cqBell ring.Word
	mapped         [][]byte
	depth          int
	head, tail     int
	phase          bool
}

func newManualDrive(r *rig, depth int) *manualDrive {
	d := &manualDrive{rig: r, depth: depth, phase: true}
	bells := alloc(r.T, 4096)
	d.cfg = offload.BackendConfig{
		SQ:         alloc(r.T, depth*64).Span(0, depth*64),
		CQ:         alloc(r.T, depth*16).Span(0, depth*16),
		SQDoorbell: bells.Span(8, 4),
		CQDoorbell: bells.Span(12, 4),
		Stop:       func() error { return nil },
		MapDMA: func(s offload.Span) (uint64, error) {
			d.mapped = append(d.mapped, s.Bytes())
			return uint64(len(d.mapped)) << 32, nil
		},
	}
	d.sqBell, d.cqBell = ring.WordAt(d.cfg.SQDoorbell.Bytes()), ring.WordAt(d.cfg.CQDoorbell.Bytes())
	return d
}

// startAt makes the queue look used: idle, and in its second lap.
func (d *manualDrive) startAt(sqTail, cqHead int) {
	for range d.depth + cqHead {
		d.complete(0, nvme.StatusSuccess)
	}
	d.head, d.cfg.SQTail, d.cfg.CQHead = sqTail, sqTail, cqHead
	d.sqBell.Store(uint32(sqTail))
	d.cqBell.Store(uint32(cqHead))
}

func (d *manualDrive) dma(addr uint64, n int) []byte { return d.mapped[addr>>32-1][uint32(addr):][:n] }

func (d *manualDrive) queued() int { return (int(d.sqBell.Load()) - d.head + d.depth) % d.depth }

func (d *manualDrive) next() nvme.SQE {
	d.Helper()
	d.eventually(func() bool { return d.queued() > 0 })
	sqe := nvme.SQE(d.cfg.SQ.Bytes()[d.head*64:])
	d.head = (d.head + 1) % d.depth
	return sqe
}

func (d *manualDrive) complete(cid uint16, status nvme.Status) {
	entry, cqe := d.cfg.CQ.Bytes()[d.tail*16:], nvme.NewCQE(cid, 99, uint16(d.head), status, manualResult)
	copy(entry, cqe[:12])
	ring.Result{CID: cid, Status: uint16(status), Phase: d.phase}.Store(entry)
	if d.tail++; d.tail == d.depth {
		d.tail, d.phase = 0, !d.phase
	}
}
