// Package memverbs implements package verbs inside one process.
//
// Work runs when it is posted. The rules that catch faults on a real fabric
// hold here too: keys and bounds are checked, queues have a size, a message
// waits for a receive buffer, and an error flushes the queue pair.
package memverbs

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A Network joins devices. Its zero value is ready for use.
type Network struct {
	mu        sync.Mutex // guards all state of the network and its devices
	listeners map[netip.AddrPort]*listener
	serial    uint32
}

// next returns a number that is not 0 and was not returned before.
func (n *Network) next() uint32 {
	n.serial++
	return n.serial
}

// Open returns a new device on n.
func (n *Network) Open() verbs.Device {
	return &device{net: n, regions: make(map[uint32]*region)}
}

type device struct {
	net       *Network
	regions   map[uint32]*region
	callbacks sync.WaitGroup
}

func (*device) Native() (verbs.Native, error) {
	return nil, fmt.Errorf("the in-memory fabric has no NVMf verbs: %w", errors.ErrUnsupported)
}

func (d *device) Close() error {
	d.callbacks.Wait()
	return nil
}

type region struct {
	dev    *device
	key    uint32
	b      []byte
	remote bool
	window bool
}

func (d *device) Register(b []byte, remote bool) (verbs.MR, error) {
	return d.add(&region{b: b, remote: remote}), nil
}

func (d *device) add(r *region) *region {
	d.net.mu.Lock()
	defer d.net.mu.Unlock()
	r.dev, r.key = d, d.net.next()
	d.regions[r.key] = r
	return r
}

func (r *region) LKey() uint32 { return r.key }
func (r *region) RKey() uint32 { return r.key }

func (r *region) Close() error {
	r.dev.net.mu.Lock()
	defer r.dev.net.mu.Unlock()
	delete(r.dev.regions, r.key)
	return nil
}

// resolve returns the n bytes at addr, if key grants them.
func (d *device) resolve(key uint32, addr uint64, n uint32, remote bool) ([]byte, bool) {
	if n == 0 {
		return nil, true
	}
	r := d.regions[key]
	if r == nil || remote && !r.remote {
		return nil, false
	}
	off, size := addr-verbs.Addr(r.b), uint64(len(r.b))
	if off > size || uint64(n) > size-off {
		return nil, false
	}
	return r.b[off:][:n], true
}
