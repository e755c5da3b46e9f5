// Package offloadtest provides a fabric and a host for testing code that uses
// package offload, or a target made with package target.
//
// The fabric of [NewFabric] lives in memory. It needs no RDMA device, cgo or
// privileges, works under package testing/synctest, and checks keys, bounds and
// queue sizes as an adapter does. Package softdrive has a drive to go with it.
package offloadtest

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/bridge"
	"github.com/nvmfkit/nvmfkit/offload/internal/ibverbs"
	"github.com/nvmfkit/nvmfkit/offload/internal/memverbs"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A Fabric joins a target's devices and the hosts that connect to them. It is
// safe for concurrent use.
type Fabric struct {
	open  func(offload.Config) (*offload.Device, error)
	hw    verbs.Device // of the hosts
	close func() error

	life   sync.RWMutex // held shared by Dial
	closed chan struct{}

	mu     sync.Mutex
	queues map[*Queue]struct{}
}

// NewFabric returns a fabric in memory. Any address is valid on it, and nothing
// touches the machine's network.
func NewFabric() *Fabric {
	network := new(memverbs.Network)
	return newFabric(network.Open(), func(cfg offload.Config) (*offload.Device, error) {
		bridge.Put(&cfg, network.Open())
		return offload.Open("memory", cfg)
	})
}

// OpenFabric returns the fabric of a real RDMA device, so that the same tests
// can run on it. Like [offload.Open], it needs the build tag ibverbs.
func OpenFabric(device string) (*Fabric, error) {
	hw, err := ibverbs.Open(device)
	if err != nil {
		return nil, fmt.Errorf("offloadtest: open %q: %w", device, err)
	}
	return newFabric(hw, func(cfg offload.Config) (*offload.Device, error) { return offload.Open(device, cfg) }), nil
}

func newFabric(hw verbs.Device, open func(offload.Config) (*offload.Device, error)) *Fabric {
	f := &Fabric{open: open, hw: hw, closed: make(chan struct{}), queues: make(map[*Queue]struct{})}
	f.close = sync.OnceValue(f.shutDown)
	return f
}

// Open opens a device on the fabric, which the caller must close. In memory,
// as on any device that cannot offload, the provider must be [offload.Software].
func (f *Fabric) Open(cfg offload.Config) (*offload.Device, error) { return f.open(cfg) }

// Close closes the fabric's queues, and ends the calls of Dial in progress.
func (f *Fabric) Close() error { return f.close() }

func (f *Fabric) shutDown() error {
	close(f.closed)
	f.life.Lock()
	defer f.life.Unlock()
	f.mu.Lock()
	queues := slices.Collect(maps.Keys(f.queues))
	f.mu.Unlock()
	var errs []error
	for _, q := range queues {
		errs = append(errs, q.Close())
	}
	return errors.Join(append(errs, f.hw.Close())...)
}

var errClosed = fmt.Errorf("offloadtest: %w", net.ErrClosed)
