package target_test

import (
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// Subsystems and namespaces change while hosts come, go and write.
func TestServerEverythingAtOnce(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		shared := newDisk(t).drive
		var wg sync.WaitGroup
		repeat := func(f func(i int)) {
			wg.Go(func() {
				for i := range 60 {
					f(i)
					time.Sleep(time.Millisecond)
				}
			})
		}
		for i := range 3 {
			nqn, drive := volumeNQN(i), newThinDisk(t, diskSize).drive
			on := func(f func(*target.Subsystem, int) error) {
				repeat(func(n int) {
					if s := a.Subsystem(nqn); s != nil {
						if err := f(s, n); !errors.Is(err, net.ErrClosed) && !errors.Is(err, syscall.ENOENT) &&
							!errors.Is(err, syscall.EEXIST) && !errors.Is(err, syscall.EBUSY) {
							assert.NoError(t, err)
						}
					}
				})
			}
			repeat(func(n int) {
				switch n % 5 {
				case 0:
					_, err := a.AddSubsystem(target.SubsystemConfig{NQN: nqn, AnyHost: true, Drives: []target.Drive{drive}, ANA: active})
					assert.NoError(t, err)
				case 4:
					assert.NoError(t, a.RemoveSubsystem(t.Context(), nqn))
					assert.Zero(t, drive.Stats().Queues)
				}
			})
			on(func(s *target.Subsystem, _ int) error { return s.AddNamespace(target.Namespace{ID: 2, Drive: shared}) })
			on(func(s *target.Subsystem, _ int) error { return s.RemoveNamespace(t.Context(), 2) })
			states := []fabrics.ANAState{fabrics.ANAOptimized, fabrics.ANANonOptimized, fabrics.ANAInaccessible}
			on(func(s *target.Subsystem, n int) error { return s.SetANAState(t.Context(), 1, states[n%3]) })
			for range 2 {
				repeat(func(int) {
					if h, err := a.fabric.Connect(t.Context(), fabrics.Entry{NQN: nqn, Addr: a.port.Addr}, fabrics.HostFor(alice)); err == nil {
						_, _ = h.IO.Start(discard(1, nvme.Range{Blocks: 8}))
						_, _ = h.IO.Do(t.Context(), offloadtest.Write(1, 0, 1, make([]byte, 512)))
						h.Close()
					}
				})
			}
		}
		wg.Wait()
		a.requireIdle()
		assert.Zero(t, shared.Stats().Queues)
	})
}

func TestThousandSubsystems(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		const n = 1000
		disks := make([]*thinDisk, n)
		for i := range disks {
			disks[i] = newThinDisk(t, 512)
		}
		goroutines, heap := runtime.NumGoroutine(), liveHeap()
		for i, d := range disks {
			_, err := a.AddSubsystem(target.SubsystemConfig{NQN: volumeNQN(i), Hosts: []fabrics.NQN{alice}, Drives: []target.Drive{d.drive}})
			require.NoError(t, err)
		}
		each := (liveHeap() - heap) / n
		t.Logf("an idle subsystem takes %d bytes", each)
		assert.Less(t, each, int64(4096))
		assert.LessOrEqual(t, runtime.NumGoroutine(), goroutines)
		a.requireIdle()

		admin, _ := a.host(alice, fabrics.DiscoveryNQN).Admin()
		entries := discover(t, admin)
		require.Len(t, entries, n)
		hosts := make([]*offloadtest.Host, n)
		for i, entry := range entries {
			var err error
			hosts[i], err = a.fabric.Connect(t.Context(), entry, fabrics.HostFor(alice))
			require.NoError(t, err)
			defer hosts[i].Close()
		}
		for i, h := range hosts {
			r, err := h.IO.Do(t.Context(), offloadtest.Write(1, 0, 1, fmt.Appendf(nil, "%512d", i)))
			require.NoError(t, err)
			require.Zero(t, r.Status)
		}
		for i, d := range disks {
			require.Equal(t, fmt.Sprintf("%512d", i), string(d.bytes(512)))
		}
		assert.EqualValues(t, n, a.Stats().Offload.Writes)
	})
}

func liveHeap() int64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}
