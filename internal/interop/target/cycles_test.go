//go:build interop && linux

package target

import (
	"os"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func testCycles(t *testing.T) {
	s := serveFile(t, 4<<20)
	withoutModprobe(t)

	// A bystander lives on its keep-alive commands throughout.
	bystander := connect(t, fabrics.DiscoveryNQN, s.port, "keep_alive_tmo=15")
	id := read(bystander.dir, "cntlid")

	// The kernel's count includes the host's side.
	resources := func() string { return lab.Self(t).Run("rdma", "resource", "show", device) }
	descriptors := func() int {
		list, err := os.ReadDir("/proc/self/fd")
		require.NoError(t, err)
		return len(list)
	}
	goroutines, objects, kernel, files := goleak.IgnoreCurrent(), s.dev.Stats(), resources(), descriptors()

	for i := range 50 {
		c := connect(t, subsystemNQN, s.port, "queue_size=16", "nr_io_queues=1")
		switch i % 15 {
		case 0: // Linux lets the writes that it has sent finish
			s.whileWriting(t, c, func() {})
		case 1: // the host drops its queues under the writes
			s.whileWriting(t, c, func() { write(t, c.dir+"/reset_controller", "1") })
		case 2: // the target does
			s.whileWriting(t, c, func() { require.NoError(t, s.SetHosts(nil)) })
			require.NoError(t, s.SetHosts([]fabrics.NQN{hostNQN}))
		default:
			c.disconnect()
		}
		s.awaitQueues(t, 1)
	}

	t.Logf("before and after: %+v, %d descriptors, %s", objects, files, kernel)
	assert.Equal(t, objects, s.dev.Stats())
	assert.Equal(t, 1, s.Stats().Controllers)
	lab.Eventually(t, "the kernel's count to return to "+kernel, func() bool { return resources() == kernel })
	assert.Equal(t, files, descriptors())
	goleak.VerifyNone(t, goroutines)
	assert.Equal(t, id, read(bystander.dir, "cntlid"), "the bystander had to reconnect")
}

// whileWriting calls interrupt, and then disconnects, while eight writers run.
func (s fileTarget) whileWriting(t *testing.T, c controller, interrupt func()) {
	disk, before := c.disk(frontID), s.Stats().Offload.Writes
	var writers sync.WaitGroup
	for i := range 8 {
		f, b := direct(t, disk, 32<<10)
		writers.Go(func() {
			defer f.Close()
			for range 100_000 {
				if _, err := f.WriteAt(b, int64(i*len(b))); err != nil {
					return
				}
			}
			t.Error("a writer outlasted the connection")
		})
	}
	lab.Eventually(t, "writes", func() bool { return s.Stats().Offload.Writes > before+8 })
	interrupt()
	c.disconnect()
	writers.Wait()
}
