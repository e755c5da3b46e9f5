package vfio

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// simulate runs test on a drive with two queues.
func simulate(t *testing.T, name string, test func(t *testing.T, f *fake, d *Drive, q, other offload.BackendConfig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			f := newFake()
			d, err := newDrive(t.Context(), f, "0000:3b:00.0", Config{})
			require.NoError(t, err)
			defer d.Close()
			q, err := d.CreateQueue(8)
			require.NoError(t, err)
			other, err := d.CreateQueue(8)
			require.NoError(t, err)
			f.set(faults{})
			test(t, f, d, q, other)
			require.NoError(t, errors.Join(q.Stop(), other.Stop()))
			d.Close()
			assert.Empty(t, f.mapped)
		})
	})
}

func lost(q offload.BackendConfig) bool {
	select {
	case _, open := <-q.Interrupt:
		return !open
	default:
		return false
	}
}

func TestFenceEscalates(t *testing.T) {
	for name, c := range map[string]struct {
		faults faults
		want   []string
	}{
		"healthy": {faults{}, []string{"delete SQ", "delete CQ", "unmap"}},
		"refuses": {faults{refuse: true}, []string{"disable", "unmap"}},
		"mute":    {faults{mute: true}, []string{"disable", "unmap"}},
		"wedged":  {faults{mute: true, wedged: true}, []string{"reset", "unmap"}},
		"gone":    {faults{gone: true}, []string{"unmap"}},
	} {
		simulate(t, name, func(t *testing.T, f *fake, d *Drive, q, other offload.BackendConfig) {
			f.set(c.faults)
			require.NoError(t, q.Stop())
			assert.Equal(t, c.want, f.history())
			_, err := q.MapDMA(other.SQ)
			assert.ErrorIs(t, err, net.ErrClosed)

			broken := c.faults != faults{}
			assert.Equal(t, broken, lost(other))
			_, err = d.Namespaces()
			assert.Equal(t, broken, err != nil)
			assert.Equal(t, broken, d.Close() != nil, "only a clean shutdown is a success")
		})
	}
	simulate(t, "unstoppable", func(t *testing.T, f *fake, _ *Drive, q, _ offload.BackendConfig) {
		f.set(faults{mute: true, wedged: true, noReset: true})
		require.ErrorIs(t, q.Stop(), os.ErrDeadlineExceeded)
		require.Error(t, q.Stop())
		assert.Empty(t, f.history(), "its memory stays")
		f.set(faults{mute: true})
		require.NoError(t, q.Stop())
		assert.Equal(t, []string{"disable", "unmap"}, f.history())
	})
}

func TestCloseFencesWhatItStopsLate(t *testing.T) {
	simulate(t, "third reset", func(t *testing.T, f *fake, d *Drive, _, _ offload.BackendConfig) {
		f.set(faults{mute: true, wedged: true, badResets: 2})
		require.Error(t, d.Close())
		assert.Empty(t, f.mapped)
	})
}

func TestDrive(t *testing.T) {
	simulate(t, "limits", func(t *testing.T, f *fake, d *Drive, q, _ offload.BackendConfig) {
		assert.Equal(t, Info{Address: "0000:3b:00.0", Serial: "S?1", MaxIOSize: 128 << 10, MaxQueueDepth: 64, MaxQueues: 2}, d.Info())
		for depth, want := range map[int]error{1: syscall.EINVAL, 65: syscall.EINVAL, 64: syscall.EBUSY} {
			_, err := d.CreateQueue(depth)
			assert.ErrorIs(t, err, want)
		}
		_, err := q.MapDMA(q.SQ.Memory.Span(1, q.SQ.Len))
		assert.ErrorIs(t, err, syscall.EINVAL)

		require.NoError(t, q.Stop())
		for _, faults := range []faults{{refuse: true}, {noMemory: true}} {
			f.set(faults)
			_, err := d.CreateQueue(8)
			assert.Error(t, err)
		}
		f.set(faults{})
		q, err = d.CreateQueue(8)
		require.NoError(t, err, "a refusal costs neither the queue nor the drive")
		assert.NoError(t, q.Stop())
	})
	simulate(t, "interrupts", func(t *testing.T, f *fake, d *Drive, q, other offload.BackendConfig) {
		f.signal(2)
		f.signal(2)
		assert.Empty(t, q.Interrupt)
		assert.Len(t, other.Interrupt, 1)
		f.fault(syscall.ENODEV)
		assert.True(t, lost(q))
		_, err := d.CreateQueue(8)
		assert.ErrorIs(t, err, syscall.ENODEV)
		assert.NoError(t, d.Close(), "a drive that the kernel wants back still shuts down")
	})
	simulate(t, "close", func(t *testing.T, f *fake, d *Drive, q, other offload.BackendConfig) {
		require.NoError(t, other.Stop())
		f.set(faults{})
		require.NoError(t, errors.Join(d.Close(), d.Close()))
		assert.Equal(t, []string{"delete SQ", "delete CQ", "unmap", "shut down", "disable", "unmap", "close"}, f.history())
		assert.True(t, lost(q))
		q.SQDoorbell.Bytes()[0] = q.CQ.Bytes()[0] // mapped until Stop
	})
	simulate(t, "CMB", func(t *testing.T, f *fake, d *Drive, q, _ offload.BackendConfig) {
		const sixteenPages = 16 << 12
		d.cap |= capCMB
		for _, regs := range [][2]uint32{{sixteenPages | 1<<3, 0}, {cmbData, 0}, {sixteenPages | cmbData, cmbInvalid}} {
			f.write(regCMBSZ, regs[0])
			f.write(regCMBSTS, regs[1])
			_, err := d.CMB()
			assert.ErrorIs(t, err, errors.ErrUnsupported)
		}
		f.write(regCMBSTS, 0)
		cmb, err := d.CMB()
		require.NoError(t, err)
		require.NoError(t, q.Stop())
		q, err = d.CreateQueue(2)
		require.NoError(t, err)
		defer func() { assert.NoError(t, q.Stop()) }()
		assert.Same(t, cmb.Memory, q.CMB)
		bus, err := q.MapDMA(cmb.Memory.Span(4096, 4096))
		require.NoError(t, err)
		assert.Equal(t, (uint64(f.read(regCMBMSC+4))<<32|uint64(f.read(regCMBMSC)&^0xfff))+4096, bus)
		require.NoError(t, d.Close())
		assert.Zero(t, f.read(regCMBMSC))
	})
}

func TestOpenHidesMemoryThatWasLeftEnabled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake()
		f.write(regCAP+4, f.read(regCAP+4)|(capCMB|capPMR)>>32)
		f.write(regCMBMSC, cmbRegisters|cmbEnable)
		f.write(regPMRMSCL, cmbEnable)
		d, err := newDrive(t.Context(), f, "0000:3b:00.0", Config{})
		require.NoError(t, err)
		defer d.Close()
		assert.Zero(t, f.read(regCMBMSC)|f.read(regPMRMSCL))
	})
}

func TestOpenFails(t *testing.T) {
	for name, c := range map[string]struct {
		faults  faults
		caps    uint32 // flipped in the upper half
		timeout time.Duration
		want    error
	}{
		"gone":        {faults{gone: true}, 0, time.Hour, syscall.ENODEV},
		"wedged":      {faults{wedged: true}, 0, time.Hour, os.ErrDeadlineExceeded},
		"mute":        {faults{mute: true}, 0, time.Hour, os.ErrDeadlineExceeded},
		"canceled":    {faults{mute: true}, 0, time.Second, context.DeadlineExceeded},
		"refuses":     {faults{refuse: true}, 0, time.Hour, nvme.StatusInternal},
		"command set": {faults{}, capNVM >> 32, time.Hour, errors.ErrUnsupported},
		"page size":   {faults{}, 1 << 16, time.Hour, errors.ErrUnsupported},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := newFake()
			f.set(c.faults)
			f.write(regCAP+4, f.read(regCAP+4)^c.caps)
			ctx, cancel := context.WithTimeout(t.Context(), c.timeout)
			defer cancel()
			_, err := newDrive(ctx, f, "0000:3b:00.0", Config{})
			assert.ErrorIs(t, err, c.want, name)
			assert.Empty(t, f.mapped, name)
			assert.Contains(t, f.history(), "close", name)
		})
	}
}

func TestParseAddress(t *testing.T) {
	for in, want := range map[string]string{"3B:00.0": "0000:3b:00.0", "10000:01:1f.7": "10000:01:1f.7"} {
		got, err := parseAddress(in)
		assert.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for _, in := range []string{"", "/dev/nvme0", "../0000:3b:00.0", "3b:00.8", "3b:20.0", "3b:00.0\n"} {
		_, err := Open(t.Context(), in, Config{})
		assert.ErrorIs(t, err, syscall.EINVAL, "%q", in)
	}
}

func TestAddressSpace(t *testing.T) {
	const page = 4096
	windows := []extent{{0, 1 << 30}, {1 << 31, firstAddress + 16*page}, {1 << 33, 1<<33 + 64*page}}
	a := addressSpace{windows: windows}
	rng := rand.New(rand.NewPCG(1, 2))
	var held []extent
	for range 2000 {
		size, align := (1+rng.Uint64N(8))*page, uint64(page)<<rng.IntN(3)
		e, err := a.take(size, align)
		if err != nil {
			require.Greater(t, len(held), 3)
			i := rng.IntN(len(held))
			a.free(held[i])
			held = slices.Delete(held, i, i+1)
			continue
		}
		require.True(t, e.size() == size && e.start%align == 0 && e.start >= firstAddress)
		require.True(t, slices.ContainsFunc(windows, func(w extent) bool { return w.start <= e.start && e.end <= w.end }))
		require.False(t, slices.ContainsFunc(held, func(h extent) bool { return h.start < e.end && e.start < h.end }))
		held = append(held, e)
	}
}
