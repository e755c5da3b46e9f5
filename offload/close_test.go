package offload_test

import (
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
)

// Memory that was unmapped too early would crash these tests.

func TestCloseInAnyOrder(t *testing.T) {
	for seed := range uint64(12) {
		conform(t, func(r *rig) {
			memory := alloc(r.T, 64<<10)
			staging := must(r.dev.Register(memory.Span(0, 64<<10)))
			s := r.subsystem(offload.SRQConfig{Staging: staging})
			admin := r.accept(offload.QPConfig{})
			req, result := r.request(nil)
			for lba := range uint64(32) {
				s.start(offloadtest.Write(frontID, lba*16, 16, make([]byte, 16*blockSize)))
			}
			admin.start(command(0x02, make([]byte, 128<<10)))
			c := admin.receive()

			// except lets a step fail in the ways that depend on the order.
			except := func(err error, allowed ...error) error {
				if slices.ContainsFunc(allowed, func(a error) bool { return errors.Is(err, a) }) {
					return nil
				}
				return err
			}
			steps := []func() error{
				memory.Close, staging.Close, s.qp.Close, admin.qp.Close,
				s.host.Close, s.drive.Close, r.listener.Close, r.dev.Close,
				func() error { return except(s.srq.Close(), syscall.EBUSY) },
				func() error { return except(s.backend.Unmap(frontID), syscall.ENOENT) },
				func() error { return except(s.srq.RemoveBackend(s.backend), syscall.EBUSY, syscall.ENOENT) },
				func() error { return except(c.WriteData(make([]byte, 128<<10)), net.ErrClosed) },
				func() error {
					_, err := req.Accept(offload.QPConfig{SRQ: s.srq})
					return except(err, net.ErrClosed)
				},
			}
			steps = append(steps, steps...)
			rand.New(rand.NewPCG(seed, 0)).Shuffle(len(steps), func(i, j int) { steps[i], steps[j] = steps[j], steps[i] })
			var wg sync.WaitGroup
			for _, step := range steps {
				if seed%2 == 0 {
					assert.NoError(r, step())
				} else {
					wg.Go(func() { assert.NoError(r, step()) })
				}
			}
			wg.Wait()
			<-result
			require.NoError(r, r.dev.Close())
			require.Zero(r, r.dev.Stats())
			require.Zero(r, s.drive.Stats().Queues)
			_, err := r.dev.CreateSRQ(offload.SRQConfig{})
			require.ErrorIs(r, err, net.ErrClosed)
		})
	}
}

func TestStagingOutlivesItsClose(t *testing.T) {
	conform(t, func(r *rig) {
		memory := alloc(r.T, 16<<10)
		staging := must(r.dev.Register(memory.Span(0, 16<<10)))
		s := r.subsystem(offload.SRQConfig{Staging: staging})
		require.NoError(r, memory.Close())
		require.NoError(r, staging.Close())
		s.write(frontID, 0, pattern(1, 16<<10))
		require.Equal(r, pattern(1, 16<<10), s.read(frontID, 0, 16<<10))

		require.NoError(r, s.qp.Close())
		require.NoError(r, s.srq.Close())
		_, err := r.dev.Register(memory.Span(0, 4096))
		require.ErrorIs(r, err, net.ErrClosed, "now it is unmapped")
	})
}

func TestDriveThatCannotBeStoppedKeepsItsMemory(t *testing.T) {
	conform(t, func(r *rig) {
		srq, drive := r.srq(offload.SRQConfig{QueueDepth: 4}), newManualDrive(r, 4)
		drive.cfg.Stop = func() error { return syscall.EIO }
		r.serve(srq, drive.cfg, frontID)
		r.connect(srq).start(writeBlock(0))
		sqe := drive.next()
		require.ErrorIs(r, r.dev.Close(), syscall.EIO)
		prp1, _ := sqe.PRPs()
		require.Equal(r, pattern(0, blockSize), drive.dma(prp1, blockSize))
	})
}

func TestStagingIsNeverShared(t *testing.T) {
	conform(t, func(r *rig) {
		const size = 16 << 10
		memory := alloc(r.T, 3*size)
		create := func(dev *offload.Device, offset int) (*offload.SRQ, error) {
			region, err := dev.Register(memory.Span(offset, size))
			require.NoError(r, err)
			return dev.CreateSRQ(offload.SRQConfig{Staging: region, MaxIOSize: size, QueueDepth: 4, MaxQPs: 1})
		}
		other, err := r.fabric.Open(offload.Config{Provider: offload.Software})
		require.NoError(r, err)
		defer other.Close()

		first, err := create(r.dev, 0)
		require.NoError(r, err)
		for _, dev := range []*offload.Device{r.dev, other} {
			_, err = create(dev, size-4096)
			require.ErrorIs(r, err, syscall.EBUSY, "another SRQ's staging")
		}
		cfg := newManualDrive(r, 4).cfg
		cfg.SQ = memory.Span(0, 4*64)
		_, err = first.AddBackend(cfg)
		require.ErrorIs(r, err, syscall.EBUSY, "a ring in staging")

		cfg.SQ, cfg.Stop = memory.Span(2*size, 4*64), func() error { return syscall.EIO }
		_, err = first.AddBackend(cfg)
		require.NoError(r, err)
		_, err = create(other, 2*size)
		require.ErrorIs(r, err, syscall.EBUSY, "staging over a ring")
		for range 2 {
			next, err := create(other, size)
			require.NoError(r, err, "adjacent memory, and that of a closed SRQ")
			require.NoError(r, next.Close())
		}

		require.ErrorIs(r, r.dev.Close(), syscall.EIO)
		_, err = create(other, 0)
		require.ErrorIs(r, err, syscall.EBUSY, "staging that a drive may still write")
	})
}

func TestConfigMakesAnotherSRQ(t *testing.T) {
	conform(t, func(r *rig) {
		cfg := r.srq(offload.SRQConfig{}).Config()
		require.Nil(r, cfg.Staging)
		require.Equal(r, cfg, r.srq(cfg).Config())
	})
}

func TestConnectionsLeakNothing(t *testing.T) {
	conform(t, func(r *rig) {
		s := r.subsystem(offload.SRQConfig{Staging: r.region(16 << 10)})
		before := r.dev.Stats()
		for i := range 20 {
			l := r.connect(s.srq)
			for range 32 { // in all, more than the SRQ has receive buffers
				l.start(offloadtest.Write(frontID, 0, 8, make([]byte, 4096)))
			}
			if i%2 == 0 {
				require.NoError(r, l.host.Close())
			}
			require.NoError(r, l.qp.Close())
			require.NoError(r, l.host.Close())
		}
		require.Equal(r, before, r.dev.Stats())
		s.write(frontID, 0, pattern(1, 16<<10)) // needs every page of staging
	})
}
