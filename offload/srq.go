package offload

import (
	"errors"
	"net"
	"slices"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// An SRQ is an NVMf shared receive queue. It stands for one subsystem, and
// holds its back ends, its namespace maps and its I/O queue pairs.
//
// The software provider serves each SRQ with one goroutine at a time. To use
// more cores, spread a subsystem's queue pairs over several SRQs.
type SRQ struct {
	dev      *Device
	cfg      SRQConfig
	resolved SRQConfig // cfg, without the staging that the SRQ allocated
	hw       verbs.SRQ
	sends    int     // the size of each queue pair's send queue
	capsules *Region // the receive buffers
	stride   int     // from one receive buffer to the next
	served   chan struct{}

	// control serializes adding back ends, removing them and closing, which
	// call out to a drive's owner and so cannot hold mu.
	control   sync.Mutex
	destroyed bool

	mu         sync.Mutex // guards the rest, and the state of the SRQ's QPs and Backends
	closed     bool
	err        error // why the completion queue stopped
	qps        map[uint32]*QP
	backends   []*Backend
	namespaces map[uint32]*mapping
	diverted   map[uint32]bool // see Divert
	retired    Stats           // of closed queue pairs
	engine
}

// sizing gives the room that a kind of SRQ has.
type sizing struct{ receives, sends int }

var (
	nvmfSizing  = sizing{receives: 512, sends: 128}
	plainSizing = sizing{receives: 64, sends: 16}
)

// CreateSRQ creates an SRQ. The error is [syscall.EINVAL] if cfg does not fit
// the device's [Caps], and [syscall.EBUSY] if any of its staging memory is
// another SRQ's staging, or a back end's ring or doorbell.
func (d *Device) CreateSRQ(cfg SRQConfig) (*SRQ, error) {
	if err := d.enter(); err != nil {
		return nil, err
	}
	defer d.leave()
	cfg, err := cfg.resolve(d.caps)
	if err != nil {
		return nil, err
	}
	resolved := cfg
	if cfg.Staging == nil {
		size := max(min(cfg.MaxIOSize, 4<<20)*32, cfg.MaxIOSize, d.caps.MinStagingSize)
		if cfg.Staging, err = d.allocRegion(size); err != nil {
			return nil, err
		}
		defer cfg.Staging.Close() // it lasts as long as the claim
	} else if cfg.Staging.dev != d {
		return nil, errorf(syscall.EINVAL, "Staging belongs to another device")
	}
	if err := cfg.Staging.claim(); err != nil {
		return nil, err
	}
	// Two regions, even of two devices, may cover the same memory.
	if err := cfg.Staging.span.claim(); err != nil {
		return nil, errors.Join(err, cfg.Staging.unclaim())
	}
	s, err := d.newSRQ(cfg, nvmfSizing)
	if err != nil {
		cfg.Staging.span.unclaim()
		return nil, errors.Join(err, cfg.Staging.unclaim())
	}
	s.resolved = resolved
	return s, nil
}

func (d *Device) plainSRQ() (_ *SRQ, err error) {
	d.plainMu.Lock()
	defer d.plainMu.Unlock()
	if d.plain == nil {
		d.plain, err = d.newSRQ(SRQConfig{CapsuleSize: nvme.SQESize + 8<<10, MaxQPs: 1024}, plainSizing)
	}
	return d.plain, err
}

func (d *Device) newSRQ(cfg SRQConfig, size sizing) (_ *SRQ, err error) {
	const cacheLine = 64
	s := &SRQ{
		dev:        d,
		cfg:        cfg,
		sends:      size.sends,
		stride:     (cfg.CapsuleSize + cacheLine - 1) &^ (cacheLine - 1),
		served:     make(chan struct{}),
		qps:        make(map[uint32]*QP),
		namespaces: make(map[uint32]*mapping),
	}
	attr := verbs.SRQAttr{Receives: size.receives, Completions: size.receives + cfg.MaxQPs*size.sends}
	switch {
	case !s.isNVMf():
	case d.native != nil:
		attr.NVMf = cfg.nativeAttr()
	default:
		s.staging = newPagePool(cfg.Staging.span.Len / cfg.PageSize)
	}
	if s.capsules, err = d.allocRegion(size.receives * s.stride); err != nil {
		return nil, err
	}
	if s.hw, err = d.hw.CreateSRQ(attr); err != nil {
		return nil, errors.Join(errorf(err, "create an SRQ for %d queue pairs", cfg.MaxQPs), s.capsules.Close())
	}
	for i := range size.receives {
		s.repost(i)
	}
	if err := s.hw.PostRecv(s.recvs); err != nil {
		return nil, errors.Join(errorf(err, "fill the SRQ"), s.hw.Close(), s.capsules.Close())
	}
	s.recvs = s.recvs[:0]
	track(d, d.srqs, s)
	go s.serve()
	return s, nil
}

func (s *SRQ) isNVMf() bool { return s.cfg.Staging != nil }

// Config returns the SRQ's configuration, with the defaults filled in. Staging
// stays nil if the SRQ allocated its own.
func (s *SRQ) Config() SRQConfig { return s.resolved }

// Close destroys the SRQ, after it has unmapped the namespaces and removed the
// back ends that are left. It fails with [syscall.EBUSY] while the SRQ has
// queue pairs, and also if a drive cannot be stopped; it may then be called again.
func (s *SRQ) Close() error { return s.shutDown(false) }

// shutDown closes s. With force, it abandons the back ends that it cannot remove.
func (s *SRQ) shutDown(force bool) error {
	s.control.Lock()
	defer s.control.Unlock()
	if s.destroyed {
		return nil
	}

	s.mu.Lock()
	if n := len(s.qps); n > 0 {
		s.mu.Unlock()
		return errorf(syscall.EBUSY, "close an SRQ that has %d queue pairs", n)
	}
	s.closed = true
	var errs []error
	for id, m := range s.namespaces {
		errs = append(errs, m.backend.unmap(id))
	}
	backends := slices.Clone(s.backends)
	s.mu.Unlock()

	for _, b := range backends {
		errs = append(errs, b.remove())
	}
	stuck := errors.Join(errs...)
	if stuck != nil && !force {
		return stuck
	}
	// The device's Close must find s, and so wait, for as long as s uses the device.
	defer forget(s.dev, s.dev.srqs, s)
	s.destroyed = true
	s.hw.Shutdown()
	<-s.served
	if err := s.hw.Close(); err != nil {
		// The device may still use the memory, so that stays claimed and mapped.
		return errors.Join(append(errs, errorf(err, "destroy the SRQ"), s.capsules.claim())...)
	}
	errs = append(errs, s.capsules.Close())
	if s.isNVMf() {
		if stuck == nil { // or else a drive may still write there
			s.cfg.Staging.span.unclaim()
		}
		errs = append(errs, s.cfg.Staging.unclaim())
	}
	return errors.Join(errs...)
}

// usable reports why nothing may be added to s. It needs s.mu.
func (s *SRQ) usable() error {
	if s.closed {
		return errorf(net.ErrClosed, "the SRQ is closed")
	}
	return s.err
}
