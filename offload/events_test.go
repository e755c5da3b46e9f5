package offload_test

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// given returns req with its data in the capsule and exactly this descriptor.
func given(req offloadtest.Request, sgl nvme.SGL) offloadtest.Request {
	req.SGL = offloadtest.AsGiven
	(*nvme.SQE)(&req.SQE).SetSGL(sgl)
	return req
}

func TestEventQPFatal(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{Staging: r.region(4096), MaxIOSize: 4096})
		for name, fault := range map[string]func(link){
			"a key that the host never granted": func(l link) {
				l.start(given(offloadtest.Write(frontID, 0, 1, nil), nvme.SGL{Type: nvme.SGLKeyed, Addr: 4096, Len: blockSize, Key: 0xbad00}))
			},
			"a capsule with no whole command": func(l link) { require.NoError(r, l.host.Send(make([]byte, 63))) },
			"a capsule past CapsuleSize":      func(l link) { require.NoError(r, l.host.Send(make([]byte, 64+4096+16))) },
			"too many commands": func(l link) {
				for range 4*2 + 1 {
					l.start(command(0x09, nil))
				}
			},
		} {
			l := r.accept(offload.QPConfig{SRQ: s.srq, Depth: 2})
			require.NoError(r, l.qp.EnableOffload())
			fault(l)
			e := r.event()
			require.Same(r, l.qp, e.QP, name)
			// On a real fabric, the host may notice first, and disconnect.
			require.True(r, e.Kind == offload.QPFatal || !r.simulated && e.Kind == offload.Disconnected, "%s: %v", name, e)
			select {
			case <-l.host.Done():
			case <-r.ctx.Done():
				r.Fatalf("after %s, the host was not told", name)
			}
			require.NoError(r, l.qp.Close())
			require.Equal(r, make([]byte, 4096), s.read(frontID, 0, 4096), "after %s, others go on", name)
		}
	})
}

func TestEventQPFatalFromTheTarget(t *testing.T) {
	conform(t, func(r *rig) {
		l := r.accept(offload.QPConfig{})
		require.NoError(r, l.host.Send(nil))
		e := r.event()
		require.Equal(r, offload.QPFatal, e.Kind)
		require.ErrorIs(r, e.Err, syscall.EPROTO)
	})
}

func shortTimeout(c *offload.BackendConfig) { c.Timeout = 50 * time.Millisecond }

func TestEventTimeout(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{}, shortTimeout)
		r.serve(s.srq, r.queue(s.srq, r.drive(softdrive.NewMemory(mediumSize))), 2)
		s.drive.Stall()
		stuck := s.start(writeBlock(0))
		e := r.event()
		require.Equal(r, offload.Timeout, e.Kind)
		require.Same(r, s.backend, e.Backend)
		require.ErrorIs(r, e.Err, syscall.ETIMEDOUT)

		later := s.start(writeBlock(1))
		s.write(2, 0, pattern(1, 8192)) // other namespaces go on
		require.NoError(r, s.backend.Unmap(frontID))
		r.requirePending(stuck, later)
		require.NoError(r, s.srq.RemoveBackend(s.backend))
		require.EqualValues(r, nvme.StatusInternal, r.wait(stuck).Status)
		require.EqualValues(r, nvme.StatusInternal, r.wait(later).Status)

		s.drive.Resume()
		r.serve(s.srq, r.queue(s.srq, s.drive), frontID)
		require.Equal(r, make([]byte, 2*blockSize), s.read(frontID, 0, 2*blockSize))
	})
}

func TestTimeoutIsForEachCommand(t *testing.T) {
	simulate(t, func(r *rig) { // exact times need the simulated clock
		s := r.subsystem(offload.SRQConfig{})
		for range 3 { // the drive is never idle at the moment that the timer fires
			s.drive.Stall()
			call := s.start(writeBlock(0))
			time.Sleep(29 * time.Second)
			s.drive.Resume()
			require.Zero(r, r.wait(call).Status)
		}
		s.drive.Stall()
		start := time.Now()
		s.start(writeBlock(0))
		require.Equal(r, offload.Timeout, r.event().Kind)
		require.Equal(r, 30*time.Second, time.Since(start))
	})
}

func TestEventPCIError(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		s.drive.Unplug()
		e := r.event()
		require.Equal(r, offload.PCIError, e.Kind)
		require.Same(r, s.backend, e.Backend)

		call := s.start(writeBlock(0))
		s.requirePassed(command(0x09, nil)) // so the write has arrived
		require.NoError(r, s.backend.Unmap(frontID))
		require.NoError(r, s.srq.RemoveBackend(s.backend))
		require.EqualValues(r, nvme.StatusInternal, r.wait(call).Status)
	})
}

func TestStrayCompletionIsAPCIError(t *testing.T) {
	conform(t, func(r *rig) {
		for _, stray := range []uint16{1, 0xffff} {
			srq, drive := r.srq(offload.SRQConfig{QueueDepth: 4}), newManualDrive(r, 4)
			b := r.serve(srq, drive.cfg, frontID)
			call := r.connect(srq).start(writeBlock(0))
			sqe := drive.next()
			drive.complete(sqe.CID()+stray, nvme.StatusSuccess)
			require.Equal(r, offload.PCIError, r.event().Kind)
			r.requirePending(call)
			require.NoError(r, errors.Join(b.Unmap(frontID), srq.RemoveBackend(b)))
		}
	})
}

// A write that the drive finishes after its timeout must land before the host
// hears of the failure, and from staging that nobody has reused.
func TestFenceHoldsALateWrite(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{Staging: r.region(4096), MaxIOSize: 4096}, shortTimeout)
		r.serve(s.srq, r.queue(s.srq, r.drive(softdrive.NewMemory(mediumSize))), 2)
		s.medium.holdNext()
		late := s.start(writeBlock(0))
		r.eventually(s.medium.holding)
		require.Equal(r, offload.Timeout, r.event().Kind)
		rival := s.start(offloadtest.Write(2, 0, 1, pattern(9, blockSize))) // needs the only page

		require.NoError(r, s.backend.Unmap(frontID))
		removed := make(chan error, 1)
		go func() { removed <- s.srq.RemoveBackend(s.backend) }()
		r.requirePending(late, rival)
		s.medium.open()
		require.EqualValues(r, nvme.StatusInternal, r.wait(late).Status)
		require.Equal(r, pattern(0, blockSize), s.medium.bytes(0, blockSize))
		require.Zero(r, r.wait(rival).Status)
		require.NoError(r, <-removed)
	})
}

func TestFenceThatFailsKeepsHolding(t *testing.T) {
	conform(t, func(r *rig) {
		var obeys atomic.Bool
		s := r.subsystem(offload.SRQConfig{}, shortTimeout, func(c *offload.BackendConfig) {
			stop := c.Stop
			c.Stop = func() error {
				if !obeys.Load() {
					return syscall.EIO
				}
				return stop()
			}
		})
		s.drive.Stall()
		call := s.start(writeBlock(0))
		require.Equal(r, offload.Timeout, r.event().Kind)
		require.NoError(r, s.backend.Unmap(frontID))
		require.ErrorIs(r, s.srq.RemoveBackend(s.backend), syscall.EIO)
		r.requirePending(call)
		obeys.Store(true)
		require.NoError(r, s.srq.RemoveBackend(s.backend))
		require.EqualValues(r, nvme.StatusInternal, r.wait(call).Status)
	})
}

func TestWriteOfAVanishedHostCannotLandLate(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		s.medium.holdNext()
		s.start(offloadtest.Write(frontID, 4, 2, pattern(1, 2*blockSize)))
		r.eventually(s.medium.holding)
		require.NoError(r, errors.Join(s.host.Close(), s.qp.Close()))
		soon, cancel := context.WithTimeout(r.ctx, 10*time.Millisecond)
		defer cancel()
		require.ErrorIs(r, s.qp.Drain(soon), context.DeadlineExceeded)

		l := r.connect(s.srq)
		below, above := l.start(offloadtest.Write(frontID, 3, 2, pattern(2, 2*blockSize))), l.start(writeBlock(5))
		require.Zero(r, l.status(writeBlock(6)), "other blocks are not held")
		require.Zero(r, l.status(writeBlock(2)))
		r.requirePending(below, above)
		s.medium.open()
		require.NoError(r, s.qp.Drain(r.ctx))
		require.Zero(r, r.wait(below).Status|r.wait(above).Status)
		require.Equal(r, append(pattern(2, 2*blockSize), pattern(5, blockSize)...), l.read(frontID, 3, 3*blockSize))
	})
}

func TestBackendDrain(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		s.medium.holdNext()
		call := s.start(writeBlock(0))
		r.eventually(s.medium.holding)
		require.NoError(r, s.backend.Drain(r.ctx), "a namespace that is mapped does not count")

		require.NoError(r, s.backend.Unmap(frontID))
		soon, cancel := context.WithTimeout(r.ctx, 10*time.Millisecond)
		defer cancel()
		require.ErrorIs(r, s.backend.Drain(soon), context.DeadlineExceeded)
		s.medium.open()
		require.NoError(r, s.backend.Drain(r.ctx))
		require.Zero(r, r.wait(call).Status)
	})
}

func TestBackendDrainEndsAtTheFence(t *testing.T) {
	simulate(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{})
		s.drive.Stall()
		r.requirePending(s.start(writeBlock(0)))
		require.NoError(r, s.backend.Unmap(frontID))
		drained := make(chan error, 1)
		go func() { drained <- s.backend.Drain(r.ctx) }()
		r.settle()
		require.Empty(r, drained)
		require.NoError(r, s.srq.RemoveBackend(s.backend))
		require.NoError(r, <-drained)
	})
}

func TestWatch(t *testing.T) {
	conform(t, func(r *rig) {
		a, b := r.accept(offload.QPConfig{}), r.accept(offload.QPConfig{})
		require.NoError(r, a.host.Close())
		require.Same(r, a.qp, r.event().QP)
		require.NoError(r, b.host.Close())

		var seen []*offload.QP
		var last error
		for e, err := range r.dev.Watch(r.ctx) {
			if last = err; err != nil {
				continue
			}
			if seen = append(seen, e.QP); len(seen) == 2 {
				require.NoError(r, a.qp.Close())
				require.Same(r, b.qp, r.event().QP, "closing drops the event")
				require.NoError(r, r.dev.Close())
			}
		}
		require.True(r, seen[0] == a.qp && seen[1] == b.qp && len(seen) == 2)
		require.ErrorIs(r, last, net.ErrClosed)

		ended, cancel := context.WithCancel(r.ctx)
		cancel()
		for e, err := range r.dev.Watch(ended) {
			r.Fatalf("a sequence ends silently with its context, not with %v, %v", e, err)
		}
	})
}
