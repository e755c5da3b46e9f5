package offload_test

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// These tests hold the rules of the proposal, and who handles which command.

func TestRuleOrderOfTheFlow(t *testing.T) {
	conform(t, func(r *rig) {
		require.Equal(r, offload.Software, r.dev.Provider())
		require.Contains(r, r.dev.Caps().Ops, offload.OpRead|offload.OpWrite|offload.OpFlush)
		srq, err := r.dev.CreateSRQ(offload.SRQConfig{})
		require.NoError(r, err)
		medium := newGatedMedium(mediumSize)
		backend := r.serve(srq, r.queue(srq, r.drive(medium)), frontID)
		l := r.accept(offload.QPConfig{SRQ: srq, QueueID: 3})

		sent, got := pattern(1, nvme.ConnectDataSize), make([]byte, nvme.ConnectDataSize)
		call := l.start(offloadtest.Request{SQE: nvme.Connect{QID: 3}.SQE(), Data: sent})
		connect := l.receive()
		require.NoError(r, connect.ReadData(got))
		require.Equal(r, sent, got)
		require.NoError(r, l.qp.EnableOffload())
		require.NoError(r, connect.Respond(9, 0))
		require.Equal(r, offloadtest.Response{Result: 9, SQHead: 1, QueueID: 3}, r.wait(call))

		data := pattern(2, 128<<10)
		l.write(frontID, 8, data)
		require.Equal(r, data, medium.bytes(8*blockSize, len(data)))
		require.Equal(r, data, l.read(frontID, 8, len(data)))

		require.NoError(r, errors.Join(l.qp.Close(), backend.Unmap(frontID), srq.RemoveBackend(backend), srq.Close(), r.listener.Close()))
		require.Zero(r, r.dev.Stats())
	})
}

func TestRuleBackendServesOneSRQ(t *testing.T) {
	conform(t, func(r *rig) {
		a, b, drive := r.srq(offload.SRQConfig{}), r.srq(offload.SRQConfig{}), r.drive(softdrive.NewMemory(mediumSize))
		first, second := r.queue(a, drive), r.queue(b, drive)
		r.serve(a, first, frontID)
		_, err := b.AddBackend(first)
		require.ErrorIs(r, err, syscall.EBUSY)
		sharedBell := second
		sharedBell.CQDoorbell = first.CQDoorbell
		_, err = b.AddBackend(sharedBell)
		require.ErrorIs(r, err, syscall.EBUSY)

		r.serve(b, second, frontID) // with its own queue, it may share the drive
		r.connect(a).write(frontID, 0, pattern(1, blockSize))
		require.Equal(r, pattern(1, blockSize), r.connect(b).read(frontID, 0, blockSize))
	})
}

func TestRuleProviderOwnsTheRings(t *testing.T) {
	conform(t, func(r *rig) {
		srq := r.srq(offload.SRQConfig{QueueDepth: 4})
		drive := newManualDrive(r, 4)
		drive.startAt(3, 2)
		r.serve(srq, drive.cfg, frontID)
		l := r.connect(srq)

		for lba := range uint64(9) { // more than two laps
			req := writeBlock(lba)
			req.SQE[16] = 0xee // a metadata pointer, which the drive must not follow
			(*nvme.SQE)(&req.SQE).SetFUA()
			call := l.start(req)
			sqe := drive.next()
			prp1, prp2 := sqe.PRPs()
			want := nvme.SQE(req.SQE)
			want.SetCID(sqe.CID())
			want.SetNSID(backID)
			want.SetCDW64(4, 0)
			want.SetCDW64(6, prp1)
			want.SetCDW64(8, 0)
			want.SetFlags(0)
			require.Equal(r, want, sqe)
			require.Zero(r, prp2)
			require.Equal(r, req.Data, drive.dma(prp1, blockSize))

			drive.complete(sqe.CID(), nvme.StatusSuccess)
			require.Equal(r, offloadtest.Response{Result: manualResult, SQHead: uint16(lba) + 1, QueueID: 1}, r.wait(call))
			require.EqualValues(r, drive.tail, drive.cqBell.Load())
		}
	})
}

func TestRuleFrontIDsAreUniqueAndMayDiffer(t *testing.T) {
	conform(t, func(r *rig) {
		small, large := newGatedMedium(mediumSize), newGatedMedium(mediumSize)
		drive, err := softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{
			{ID: 1, Medium: small, Size: mediumSize},
			{ID: 2, Medium: large, Size: mediumSize, BlockSize: 4096},
		}})
		require.NoError(r, err)
		s := r.subsystem(offload.SRQConfig{})
		b, err := s.srq.AddBackend(r.queue(s.srq, drive))
		require.NoError(r, err)
		require.ErrorIs(r, b.Map(offload.Namespace{ID: frontID, BackendID: 1, BlockSize: 512}), syscall.EEXIST)
		require.NoError(r, b.Map(offload.Namespace{ID: 2, BackendID: 1, BlockSize: 512}))
		require.NoError(r, b.Map(offload.Namespace{ID: 0xfffffffe, BackendID: 2, BlockSize: 4096}))

		s.write(2, 1, pattern(1, 512))
		require.Zero(r, s.status(offloadtest.Write(0xfffffffe, 1, 1, pattern(2, 4096))))
		require.Equal(r, pattern(1, 512), small.bytes(512, 512))
		require.Equal(r, pattern(2, 4096), large.bytes(4096, 4096))
		require.Equal(r, make([]byte, 8192), s.medium.bytes(0, 8192))
	})
}

func TestRuleBackendIDIsNotValidated(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		require.NoError(r, s.backend.Map(offload.Namespace{ID: 2, BackendID: 99, BlockSize: blockSize}))
		require.Equal(r, nvme.StatusInvalidNamespace|nvme.DNR, s.status(offloadtest.Flush(2)))
		require.Equal(r, offload.Stats{Errors: 1, BackendErrors: 1}, s.srq.Stats())
	})
}

func TestRuleServesOnceMapped(t *testing.T) {
	conform(t, func(r *rig) {
		srq := r.srq(offload.SRQConfig{})
		l := r.connect(srq)
		require.Equal(r, nvme.StatusInvalidNamespace|nvme.DNR, l.status(writeBlock(0)))
		b := r.serve(srq, r.queue(srq, r.drive(softdrive.NewMemory(mediumSize))), frontID)
		require.Zero(r, l.status(writeBlock(0)))
		require.NoError(r, b.Unmap(frontID))
		require.Equal(r, nvme.StatusInvalidNamespace|nvme.DNR, l.status(writeBlock(0)))
		require.Equal(r, offload.Stats{Writes: 1, WriteBytes: blockSize, Errors: 2, UnknownNamespace: 2}, srq.Stats())
	})
}

func TestRuleOnlyEnablingStartsOffload(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		l := r.accept(offload.QPConfig{SRQ: s.srq})
		call := l.start(writeBlock(0))
		require.NoError(r, l.receive().Respond(0, offload.Status(nvme.StatusSequence|nvme.DNR)))
		require.EqualValues(r, nvme.StatusSequence|nvme.DNR, r.wait(call).Status)
		require.Zero(r, s.drive.Stats().Writes)

		require.NoError(r, l.qp.EnableOffload()) // with no Connect seen
		require.Zero(r, l.status(writeBlock(0)))
		require.NoError(r, l.qp.DisableOffload())
		l.requirePassed(writeBlock(0))
		require.EqualValues(r, 1, s.drive.Stats().Writes)
	})
}

func TestRuleUnmapBeforeRemoving(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		require.ErrorIs(r, s.srq.RemoveBackend(s.backend), syscall.EBUSY)
		require.Zero(r, s.status(writeBlock(0)), "a refused removal changes nothing")
		require.NoError(r, s.backend.Unmap(frontID))
		require.NoError(r, s.srq.RemoveBackend(s.backend))
		require.Zero(r, s.drive.Stats().Queues)
	})
}

func TestRuleSoftwareSharesAnEnabledQP(t *testing.T) {
	conform(t, func(r *rig) {
		const depth = 5
		s := r.subsystem(offload.SRQConfig{})
		l := r.accept(offload.QPConfig{SRQ: s.srq, QueueID: 2, Depth: depth})
		require.NoError(r, l.qp.EnableOffload())
		var head uint16
		check := func(call *offloadtest.Call) {
			head = (head + 1) % depth
			require.Equal(r, offloadtest.Response{SQHead: head, QueueID: 2}, r.wait(call))
		}
		for range 6 {
			slow := l.start(command(0x09, nil))
			c := l.receive()
			check(l.start(writeBlock(0))) // overtakes it
			require.NoError(r, c.Respond(0, 0))
			check(slow)
		}
	})
}

func TestRuleEventsNeedNothingPosted(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		require.NoError(r, s.host.Close())
		e := r.event()
		require.Equal(r, offload.Disconnected, e.Kind)
		require.Same(r, s.qp, e.QP)
		_, err := s.qp.Receive(r.ctx)
		require.Equal(r, e.Err, err)
	})
}

func TestOffloadedCommandsAreInvisible(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{MaxIOSize: 64 << 10})
		var want offload.Stats
		for i, c := range []struct {
			sgl  offloadtest.SGL
			size int
		}{
			{offloadtest.Keyed, 512}, {offloadtest.Keyed, 8192}, {offloadtest.Keyed, 8704}, {offloadtest.Keyed, 64 << 10},
			{offloadtest.KeyedInvalidate, 4096}, {offloadtest.InCapsule, 512}, {offloadtest.InCapsule, 4096},
		} {
			write := offloadtest.Write(frontID, 3, c.size/blockSize, pattern(uint64(i), c.size))
			read := offloadtest.Read(frontID, 3, c.size/blockSize, make([]byte, c.size))
			if write.SGL = c.sgl; c.sgl == offloadtest.InCapsule {
				want.InCapsuleWrites++
			} else {
				read.SGL = c.sgl
			}
			for _, req := range []offloadtest.Request{write, offloadtest.Flush(frontID), read} {
				resp := r.wait(s.start(req))
				require.Zero(r, resp.Status)
				require.Equal(r, req.SGL == offloadtest.KeyedInvalidate, resp.Invalidated)
			}
			require.True(r, bytes.Equal(write.Data, read.Data), "case %d", i)
			want.ReadBytes += uint64(c.size)
		}
		want.Reads, want.Writes, want.Flushes, want.WriteBytes = 7, 7, 7, want.ReadBytes
		require.Equal(r, want, s.qp.Stats())
		require.Equal(r, softdrive.Stats{Queues: 1, Reads: 7, Writes: 7, Flushes: 7}, s.drive.Stats())

		s.requirePassed(command(0x09, nil)) // the first that software sees
		require.NoError(r, s.qp.Close())
		want.Passed = 1
		require.Equal(r, want, s.srq.Stats())
	})
}

func TestOperationsOutsideTheSetArePassed(t *testing.T) {
	conform(t, func(r *rig) {
		for _, ops := range r.dev.Caps().Ops {
			s := r.subsystem(offload.SRQConfig{Ops: ops})
			for op, req := range map[offload.Ops]offloadtest.Request{
				offload.OpWrite: writeBlock(0),
				offload.OpRead:  offloadtest.Read(frontID, 0, 1, make([]byte, blockSize)),
				offload.OpFlush: offloadtest.Flush(frontID),
			} {
				if ops&op != 0 {
					require.Zero(r, s.status(req))
				} else {
					s.requirePassed(req)
				}
			}
		}
	})
}

func TestOtherCommandsArePassed(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		fused := writeBlock(0)
		fused.SQE[1] |= 2
		for _, req := range []offloadtest.Request{
			command(0x08, nil), command(0xc5, nil), command(nvme.OpFabrics, nil), fused, offloadtest.Flush(nvme.AllNamespaces),
		} {
			s.requirePassed(req)
		}
		require.Equal(r, softdrive.Stats{Queues: 1}, s.drive.Stats())
	})
}
