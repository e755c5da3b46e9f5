package softdrive_test

import (
	"bytes"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// interrupts runs sqe, and reports whether it took a worker and its interrupt.
func (d *driver) interrupts(sqe nvme.SQE) bool {
	d.submit(sqe)
	synctest.Wait()
	require.Zero(d, d.reap())
	select {
	case <-d.queue.Interrupt:
		return true
	default:
		return false
	}
}

func TestOnlyWhatCannotWaitRunsAtTheDoorbell(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := softdrive.NewMemory(size)
		d := newDriver(t, m)
		copy(d.memory, bytes.Repeat([]byte{7}, page))
		write := d.command(nvme.OpWrite, 0, 8, 0, 0)
		require.False(t, d.interrupts(write))
		require.False(t, d.interrupts(d.command(nvme.OpRead, 0, 8, page, 0)))
		require.Equal(t, d.memory[:page], d.memory[page:2*page])

		forced := write
		forced[51] |= 0x40 // Force Unit Access
		require.True(t, d.interrupts(forced))
		require.True(t, d.interrupts(d.command(nvme.OpFlush, 0, 1, 0, 0)))
		for i := range uint64(8) {
			d.putPRP(15*page+8*i, (i+1)*page)
		}
		require.True(t, d.interrupts(d.command(nvme.OpWrite, 0, 9*8, 0, 15*page)), "a large write")

		unknown := newDriver(t, struct{ softdrive.Medium }{m})
		require.True(t, unknown.interrupts(unknown.command(nvme.OpWrite, 0, 8, 0, 0)))
	})
}

type slowSync struct {
	*softdrive.Memory
	done chan struct{}
}

func (m slowSync) Sync() error {
	<-m.done
	return nil
}

func TestNoWriteAtTheDoorbellWhileAWorkerChangesTheDrive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := slowSync{softdrive.NewMemory(size), make(chan struct{})}
		finish := sync.OnceFunc(func() { close(slow.done) })
		defer finish()
		d := newDriver(t, softdrive.NewMemory(size), softdrive.Namespace{ID: 2, Medium: slow, Size: size})
		flush, write := d.command(nvme.OpFlush, 0, 1, 0, 0), d.command(nvme.OpWrite, 0, 8, 0, 0)
		flush.SetNSID(2)
		d.submit(flush)
		synctest.Wait()
		require.True(t, d.interrupts(write))

		finish()
		<-d.queue.Interrupt
		require.Zero(t, d.reap())
		require.False(t, d.interrupts(write))
	})
}
