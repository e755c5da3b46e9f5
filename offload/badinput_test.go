package offload_test

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

func TestBadCommands(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{MaxIOSize: 8192})
		secret := pattern(1, 8192)
		s.write(frontID, 0, secret) // and so it lies in staging
		block := func() []byte { return make([]byte, blockSize) }
		write := offloadtest.Write(frontID, 0, 1, block())
		inCapsule := func(addr uint64, n uint32) nvme.SGL { return nvme.SGL{Type: nvme.SGLInCapsule, Addr: addr, Len: n} }
		prp := given(write, inCapsule(0, blockSize))
		prp.SQE[1] = 0

		for name, c := range map[string]struct {
			req  offloadtest.Request
			want nvme.Status
		}{
			"unmapped NSID":        {offloadtest.Read(2, 0, 1, block()), nvme.StatusInvalidNamespace},
			"NSID 0":               {offloadtest.Flush(0), nvme.StatusInvalidNamespace},
			"the drive's NSID":     {offloadtest.Read(backID, 0, 1, block()), nvme.StatusInvalidNamespace},
			"write to all":         {offloadtest.Write(nvme.AllNamespaces, 0, 1, block()), nvme.StatusInvalidNamespace},
			"past MaxIOSize":       {offloadtest.Read(frontID, 0, 17, make([]byte, 17*blockSize)), nvme.StatusInvalidField},
			"most blocks":          {offloadtest.Read(frontID, 0, 65536, block()), nvme.StatusInvalidField},
			"long SGL":             {offloadtest.Read(frontID, 100, 1, make([]byte, 4096)), nvme.StatusSGLLength},
			"short SGL":            {offloadtest.Write(frontID, 0, 2, block()), nvme.StatusSGLLength},
			"empty SGL":            {offloadtest.Write(frontID, 0, 1, nil), nvme.StatusSGLLength},
			"flush with data":      {offloadtest.Request{SQE: offloadtest.Flush(frontID).SQE, Data: block()}, nvme.StatusSGLLength},
			"PRPs":                 {prp, nvme.StatusInvalidField},
			"SGL segment":          {given(write, nvme.SGL{Type: 0x21, Len: 16}), nvme.StatusSGLType},
			"TCP's SGL":            {given(write, nvme.SGL{Type: nvme.SGLTransport, Len: blockSize}), nvme.StatusSGLType},
			"keyed, wrong subtype": {given(write, nvme.SGL{Type: 0x41, Len: blockSize}), nvme.StatusInvalidField},
			"address, no key":      {given(write, nvme.SGL{Len: blockSize}), nvme.StatusInvalidField},
			"in-capsule read":      {given(offloadtest.Read(frontID, 0, 1, block()), inCapsule(0, blockSize)), nvme.StatusInvalidField},
			"past what arrived":    {given(write, inCapsule(16, blockSize)), nvme.StatusSGLOffset},
			"offset that wraps":    {given(write, inCapsule(math.MaxUint64-255, blockSize)), nvme.StatusSGLOffset},
			"past the medium":      {offloadtest.Read(frontID, mediumSize/blockSize, 1, block()), nvme.StatusLBARange},
			"LBA that wraps":       {offloadtest.Write(frontID, math.MaxUint64, 1, block()), nvme.StatusLBARange},
		} {
			assert.Equal(r, c.want|nvme.DNR, s.status(c.req), name)
			assert.True(r, bytes.Equal(make([]byte, len(c.req.Data)), c.req.Data), "%s: data reached the host", name)
		}
		require.Equal(r, secret, s.read(frontID, 0, len(secret)))
		require.Zero(r, s.srq.Stats().Passed)
	})
}

func TestDataOffset(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{DataOffset: 32})
		data := pattern(1, blockSize)
		sgl := nvme.SGL{Type: nvme.SGLInCapsule, Addr: 16, Len: blockSize}
		require.Zero(r, s.status(given(offloadtest.Write(frontID, 0, 1, slices.Concat(make([]byte, 32+16), data)), sgl)))
		require.Equal(r, data, s.medium.bytes(0, blockSize))
		require.Equal(r, nvme.StatusSGLOffset|nvme.DNR, s.status(given(offloadtest.Write(frontID, 0, 1, make([]byte, 8)), sgl)))
	})
}

func TestFullRingMakesCommandsWait(t *testing.T) {
	conform(t, func(r *rig) {
		srq, drive := r.srq(offload.SRQConfig{QueueDepth: 4}), newManualDrive(r, 4)
		r.serve(srq, drive.cfg, frontID)
		l := r.connect(srq)
		var calls []*offloadtest.Call
		for range 6 {
			calls = append(calls, l.start(offloadtest.Flush(frontID)))
		}
		for _, batch := range [][]*offloadtest.Call{calls[:3], calls[3:]} {
			r.eventually(func() bool { return drive.queued() == 3 })
			r.requirePending(batch...)
			sqes := []nvme.SQE{drive.next(), drive.next(), drive.next()}
			require.Zero(r, drive.queued())
			for i, sqe := range slices.Backward(sqes) { // out of order, and told apart by status
				drive.complete(sqe.CID(), nvme.Status(i))
				require.EqualValues(r, i, r.wait(batch[i]).Status)
			}
		}
	})
}

// More commands than there are staging pages, send queue entries or receive
// buffers all wait, and keep their data.
func TestExhaustionMakesCommandsWait(t *testing.T) {
	conform(t, func(r *rig) {
		const each = 256
		s := r.subsystem(offload.SRQConfig{Staging: r.region(200 * 4096), MaxIOSize: 4096, QueueDepth: 256})
		s.drive.Stall()
		var calls []*offloadtest.Call
		for _, l := range []link{s.link, r.connect(s.srq), r.connect(s.srq)} {
			for lba := range uint64(each) {
				req := writeBlock(uint64(len(calls)) % (2 * each))
				if lba%4 != 0 {
					req.SGL = offloadtest.InCapsule
				}
				calls = append(calls, l.start(req))
			}
			l.requirePassed(command(0x09, nil))
		}
		r.requirePending(calls...)
		s.drive.Resume()
		for _, call := range calls {
			require.Zero(r, r.wait(call).Status)
		}
		for lba := range int64(2 * each) {
			require.True(r, bytes.Equal(pattern(uint64(lba), blockSize), s.medium.bytes(lba*blockSize, blockSize)), "block %d", lba)
		}
	})
}

func TestStalledDriveKeepsToItsShare(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{Staging: r.region(4 * 4096), MaxIOSize: 8192})
		r.serve(s.srq, r.queue(s.srq, r.drive(softdrive.NewMemory(mediumSize))), 2)
		s.drive.Stall()
		for lba := range uint64(8) {
			s.start(writeBlock(lba))
		}
		s.write(2, 0, pattern(1, 8192))
	})
}

func TestUnmapWithCommandsInFlight(t *testing.T) {
	conform(t, func(r *rig) {
		srq, drive := r.srq(offload.SRQConfig{QueueDepth: 2}), newManualDrive(r, 2)
		b := r.serve(srq, drive.cfg, frontID)
		l := r.connect(srq)
		begun := l.start(writeBlock(0))
		sqe := drive.next()
		waiting := l.start(writeBlock(1))
		l.requirePassed(command(0x09, nil))

		require.NoError(r, b.Unmap(frontID))
		require.EqualValues(r, nvme.StatusInvalidNamespace, r.wait(waiting).Status)
		r.requirePending(begun)
		drive.complete(sqe.CID(), nvme.StatusSuccess)
		require.Zero(r, r.wait(begun).Status)
		require.Zero(r, drive.queued())

		require.NoError(r, b.Map(offload.Namespace{ID: frontID, BackendID: backID, BlockSize: blockSize}))
		cut := l.start(writeBlock(2))
		drive.next()
		require.NoError(r, b.Unmap(frontID))
		require.NoError(r, srq.RemoveBackend(b))
		require.EqualValues(r, nvme.StatusAbortQueueDeleted, r.wait(cut).Status)
	})
}
