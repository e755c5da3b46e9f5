package offload_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// newLoad returns a function that runs n commands together and waits for them.
// Each moves size bytes, or 4 KiB in a capsule. The host is made of bare verbs and
// allocates nothing, so all that is counted is the provider's, the transport's and
// the drive's.
func newLoad(t testing.TB, m softdrive.Medium, size int, op nvme.Opcode, typ nvme.SGLType, n int) func() {
	const inCapsule = 4096
	stride := size + 4096
	h := newBareOn(t, m, n, n*stride)
	mem, mr, cq, qp := h.mem, h.mr, h.cq, h.qp
	t.Cleanup(func() { require.Zero(t, h.srq.Stats().Errors) })

	sends, recvs, wcs := make([]verbs.SendWR, n), make([]verbs.RecvWR, n), make([]verbs.Completion, 2*n)
	for i := range n {
		b, sqe := mem.Bytes()[i*stride:], nvme.NewSQE(op)
		sgl := nvme.SGL{Type: typ, Addr: verbs.Addr(b[nvme.SQESize:]), Len: uint32(size), Key: mr.RKey()}
		sends[i] = verbs.SendWR{Addr: verbs.Addr(b), Len: nvme.SQESize, LKey: mr.LKey(), Signaled: true}
		recvs[i] = verbs.RecvWR{Addr: verbs.Addr(b[stride-nvme.CQESize:]), Len: nvme.CQESize, LKey: mr.LKey()}
		if op == nvme.OpFlush {
			sgl.Len = 0
		} else if sgl.Type == nvme.SGLInCapsule {
			sgl.Addr, sgl.Len, sends[i].Len = 0, inCapsule, nvme.SQESize+inCapsule
		}
		sqe.SetNSID(frontID)
		sqe.SetBlocks(uint64(i*size/blockSize), max(int(sgl.Len)/blockSize, 1))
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

// The medium and the size decide whether a command runs at the doorbell or on a worker.
func TestIODoesNotAllocate(t *testing.T) {
	fileIn := func(dir string) func(*testing.T) softdrive.Medium {
		return func(t *testing.T) softdrive.Medium {
			if runtime.GOOS != "linux" || *deviceFlag != "" {
				t.Skip("files are checked on Linux, with the fabric in memory")
			}
			f, err := os.CreateTemp(dir, "medium")
			if errors.Is(err, fs.ErrNotExist) {
				t.Skip(err)
			}
			require.NoError(t, err)
			t.Cleanup(func() { require.NoError(t, errors.Join(f.Close(), os.Remove(f.Name()))) })
			require.NoError(t, f.Truncate(mediumSize))
			return f
		}
	}
	for name, open := range map[string]func(*testing.T) softdrive.Medium{
		"memory": func(*testing.T) softdrive.Medium { return softdrive.NewMemory(mediumSize) },
		"file":   fileIn(t.TempDir()),
		"tmpfs":  fileIn("/dev/shm"),
	} {
		for _, size := range []int{4 << 10, 64 << 10} {
			t.Run(fmt.Sprint(name, " ", size), func(t *testing.T) {
				m := open(t)
				// A write at the doorbell gives way to a worker, so each kind runs alone.
				for _, c := range []struct {
					op  nvme.Opcode
					sgl nvme.SGLType
				}{
					{nvme.OpWrite, nvme.SGLKeyed},
					{nvme.OpWrite, nvme.SGLInCapsule},
					{nvme.OpRead, nvme.SGLKeyed},
					{nvme.OpFlush, nvme.SGLKeyed},
				} {
					run := newLoad(t, m, size, c.op, c.sgl, 4)
					require.Zero(t, testing.AllocsPerRun(25, run), "%+v", c)
				}
			})
		}
	}
}

// BenchmarkRead reads 4 KiB, 32 commands at a time.
func BenchmarkRead(b *testing.B) {
	const depth = 32
	run := newLoad(b, softdrive.NewMemory(mediumSize), 4096, nvme.OpRead, nvme.SGLKeyed, depth)
	b.ReportAllocs()
	for b.Loop() {
		run()
	}
	b.ReportMetric(float64(b.N*depth)/b.Elapsed().Seconds(), "IOPS")
}
