package offload

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A Region is memory that is registered with a device: a memory region.
type Region struct {
	dev  *Device
	span Span
	mr   verbs.MR
	lkey uint32

	mu     sync.Mutex
	inUse  bool // by an SRQ, as its staging
	closed bool
}

// Register registers s with the device. Peers cannot reach it, except on iWARP,
// where a host can write to the staging into which its data has been read.
//
// The error is [errors.ErrUnsupported] if s comes from [MapFile] and the device
// cannot address such memory, and [syscall.ENOMEM] if it would pass the limit
// on locked memory (ulimit -l).
func (d *Device) Register(s Span) (*Region, error) {
	if err := d.enter(); err != nil {
		return nil, err
	}
	defer d.leave()
	return d.register(s)
}

func (d *Device) register(s Span) (*Region, error) {
	if err := s.check("region", 1); err != nil {
		return nil, err
	}
	if err := s.Memory.hold(); err != nil {
		return nil, err
	}
	mr, err := d.hw.Register(s.Bytes(), false)
	if err != nil {
		s.Memory.release()
		switch {
		case s.Memory.device && errors.Is(err, syscall.EFAULT):
			err = fmt.Errorf("the kernel cannot pin device memory for it (%w): %w", err, errors.ErrUnsupported)
		case errors.Is(err, syscall.ENOMEM):
			err = fmt.Errorf("%w (is ulimit -l high enough?)", err)
		}
		return nil, errorf(err, "register %d bytes with %q", s.Len, d.info.Name)
	}
	r := &Region{dev: d, span: s, mr: mr, lkey: mr.LKey()}
	track(d, d.regions, r)
	return r, nil
}

// allocRegion returns a region that owns size bytes of host memory.
func (d *Device) allocRegion(size int) (*Region, error) {
	m, err := Alloc(size)
	if err != nil {
		return nil, err
	}
	defer m.Close()
	return d.register(m.Span(0, size))
}

// Close gives the region up. If it is an SRQ's staging, it stays registered
// until the SRQ is closed.
func (r *Region) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil
	}
	r.closed = true
	return r.destroyIfUnused()
}

func (r *Region) claim() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.closed:
		return errorf(net.ErrClosed, "Staging is closed")
	case r.inUse:
		return errorf(syscall.EBUSY, "Staging belongs to another SRQ")
	}
	r.inUse = true
	return nil
}

func (r *Region) unclaim() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.inUse = false
	return r.destroyIfUnused()
}

func (r *Region) destroyIfUnused() error {
	if !r.closed || r.inUse {
		return nil
	}
	if err := r.mr.Close(); err != nil {
		return errorf(err, "deregister memory") // and so it stays mapped
	}
	r.span.Memory.release()
	forget(r.dev, r.dev.regions, r)
	return nil
}

func (r *Region) sg() verbs.SG { return verbs.SG{MR: r.mr, Bytes: r.span.Bytes()} }
