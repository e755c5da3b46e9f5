package offload

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload/internal/bridge"
	"github.com/nvmfkit/nvmfkit/offload/internal/ibverbs"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A Provider says what does the offloaded work.
type Provider int

// The providers.
const (
	Native   Provider = iota // the adapter, through the proposed verbs
	Software                 // the CPU, through ordinary verbs
)

// String returns "native" or "software".
func (p Provider) String() string {
	switch p {
	case Native:
		return "native"
	case Software:
		return "software"
	}
	return fmt.Sprintf("Provider(%d)", int(p))
}

// Config configures a [Device].
type Config struct {
	_ [0]func() // not comparable, so that it can gain any field
	transport

	// Provider is [Native] unless set.
	Provider Provider
	// Logger receives failures of queue pairs and back ends. If nil, nothing is logged.
	Logger *slog.Logger
}

// transport is empty, except for the devices of package offloadtest.
type transport = bridge.Slot

// A Device is an open RDMA device.
type Device struct {
	info   DeviceInfo
	hw     verbs.Device
	native verbs.Native // nil for the software provider
	caps   Caps
	log    *slog.Logger
	events eventLog

	tellsLastReceive atomic.Bool // it has once, as some devices never do

	// life is held shared while an object is made, and exclusively to set
	// closed, so that Close finds every object.
	life   sync.RWMutex
	closed bool
	close  func() error

	plainMu sync.Mutex
	plain   *SRQ // carries the queue pairs that have no NVMf SRQ

	mu        sync.Mutex
	listeners map[*Listener]struct{}
	requests  map[*ConnRequest]struct{}
	qps       map[*QP]struct{}
	srqs      map[*SRQ]struct{}
	regions   map[*Region]struct{}
	backends  int
}

// Open opens the RDMA device with the given name, such as "mlx5_0".
//
// The error is [errors.ErrUnsupported] if the build lacks the tag ibverbs, or
// if the provider is [Native] and the library or the device cannot offload.
// It is [syscall.ENODEV] if there is no such device.
func Open(name string, cfg Config) (*Device, error) {
	if hw := bridge.Get(&cfg.transport); hw != nil {
		return newDevice(DeviceInfo{Name: name}, hw, cfg)
	}
	hw, err := ibverbs.Open(name)
	if err != nil {
		return nil, errorf(err, "open %q", name)
	}
	return newDevice(describe(name), hw, cfg)
}

// newDevice takes hw over, and closes it on failure.
func newDevice(info DeviceInfo, hw verbs.Device, cfg Config) (*Device, error) {
	name := info.Name
	d := &Device{
		info:      info,
		hw:        hw,
		log:       cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).With("device", name),
		listeners: make(map[*Listener]struct{}),
		requests:  make(map[*ConnRequest]struct{}),
		qps:       make(map[*QP]struct{}),
		srqs:      make(map[*SRQ]struct{}),
		regions:   make(map[*Region]struct{}),
	}
	d.close = sync.OnceValue(d.shutDown)
	var err error
	switch cfg.Provider {
	case Software:
		d.caps = softwareCaps()
	case Native:
		if d.native, err = hw.Native(); err != nil {
			err = errorf(err, "%q has no native offload (the software provider does the same work on the CPU)", name)
			break
		}
		d.caps = nativeCaps(d.native.Caps())
	default:
		err = errorf(syscall.EINVAL, "unknown provider %v", cfg.Provider)
	}
	if err != nil {
		return nil, errors.Join(err, hw.Close())
	}
	return d, nil
}

// Name returns the device's name.
func (d *Device) Name() string { return d.info.Name }

// Info describes the device as it was when it was opened.
func (d *Device) Info() DeviceInfo { return d.info.clone() }

// Provider returns the provider that the device was opened with.
func (d *Device) Provider() Provider {
	if d.native != nil {
		return Native
	}
	return Software
}

// Caps returns the provider's limits on the device.
func (d *Device) Caps() Caps {
	caps := d.caps
	caps.Ops = slices.Clone(caps.Ops)
	return caps
}

// Close closes the device and everything made from it. If a drive cannot be
// stopped, Close says so and leaves mapped the memory that it may touch.
func (d *Device) Close() error { return d.close() }

func (d *Device) shutDown() error {
	d.life.Lock()
	d.closed = true
	d.life.Unlock()
	d.events.close()

	var errs []error
	for _, l := range members(d, d.listeners) {
		errs = append(errs, l.Close())
	}
	for _, r := range members(d, d.requests) {
		_ = r.Reject(nil) // its owner may have answered meanwhile
	}
	for _, qp := range members(d, d.qps) {
		errs = append(errs, qp.Close())
	}
	for _, s := range members(d, d.srqs) {
		errs = append(errs, s.shutDown(true))
	}
	for _, r := range members(d, d.regions) {
		errs = append(errs, r.Close())
	}
	return errors.Join(append(errs, d.hw.Close())...)
}

// enter holds Close off until leave. Calls must not nest.
func (d *Device) enter() error {
	d.life.RLock()
	if d.closed {
		d.life.RUnlock()
		return errorf(net.ErrClosed, "device %q is closed", d.info.Name)
	}
	return nil
}

func (d *Device) leave() { d.life.RUnlock() }

func track[T comparable](d *Device, set map[T]struct{}, v T) {
	d.mu.Lock()
	defer d.mu.Unlock()
	set[v] = struct{}{}
}

func forget[T comparable](d *Device, set map[T]struct{}, v T) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(set, v)
}

func members[T comparable](d *Device, set map[T]struct{}) []T {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Keys(set))
}
