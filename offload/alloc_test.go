package offload_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// newLoad returns a function that runs the commands together and waits for
// them. Its host is made of bare verbs and allocates nothing, so all that is
// counted is the provider's, the transport's and the drive's.
func newLoad(t testing.TB, ops []nvme.Opcode, types []nvme.SGLType) func() {
	const size, stride = 4096, 8192
	n := len(ops)
	h := newBare(t, n, n*stride)
	mem, mr, cq, qp := h.mem, h.mr, h.cq, h.qp
	t.Cleanup(func() { require.Zero(t, h.srq.Stats().Errors) })

	sends, recvs, wcs := make([]verbs.SendWR, n), make([]verbs.RecvWR, n), make([]verbs.Completion, 2*n)
	for i, op := range ops {
		b, sqe := mem.Bytes()[i*stride:], nvme.NewSQE(op)
		sgl := nvme.SGL{Type: types[i], Addr: verbs.Addr(b[nvme.SQESize:]), Len: size, Key: mr.RKey()}
		sends[i] = verbs.SendWR{Addr: verbs.Addr(b), Len: nvme.SQESize, LKey: mr.LKey(), Signaled: true}
		recvs[i] = verbs.RecvWR{Addr: verbs.Addr(b[stride-nvme.CQESize:]), Len: nvme.CQESize, LKey: mr.LKey()}
		if op == nvme.OpFlush {
			sgl.Len = 0
		} else if sgl.Type == nvme.SGLInCapsule {
			sgl.Addr, sends[i].Len = 0, nvme.SQESize+size
		}
		sqe.SetNSID(frontID)
		sqe.SetBlocks(uint64(i*size/blockSize), size/blockSize)
		sqe.SetSGL(sgl)
		copy(b, sqe[:])
	}
	return func() {
		check(cq.PostRecv(recvs))
		check(qp.PostSend(sends))
		for left := 2 * n; left > 0; {
			check(cq.Arm())
			got := must(cq.Poll(wcs))
			if left -= got; got == 0 {
				check(cq.Wait())
			}
		}
	}
}

func TestIODoesNotAllocate(t *testing.T) {
	run := newLoad(t,
		[]nvme.Opcode{nvme.OpRead, nvme.OpWrite, nvme.OpWrite, nvme.OpFlush},
		[]nvme.SGLType{nvme.SGLKeyed, nvme.SGLKeyed, nvme.SGLInCapsule, nvme.SGLKeyed})
	require.Zero(t, testing.AllocsPerRun(200, run))
}

// BenchmarkRead reads 4 KiB, 32 commands at a time.
func BenchmarkRead(b *testing.B) {
	const depth = 32
	run := newLoad(b, slices.Repeat([]nvme.Opcode{nvme.OpRead}, depth), slices.Repeat([]nvme.SGLType{nvme.SGLKeyed}, depth))
	b.ReportAllocs()
	for b.Loop() {
		run()
	}
	b.ReportMetric(float64(b.N*depth)/b.Elapsed().Seconds(), "IOPS")
}
