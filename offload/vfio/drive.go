package vfio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

// Config holds the options of [Open]. The zero value works.
type Config struct {
	_ [0]func() // not comparable, so that it can gain any field

	// MaxQueues is the number of I/O queue pairs to ask the drive for, at most
	// 1024. The default is 16. A target uses two for each subsystem
	// that serves the drive.
	MaxQueues int

	// Poll creates queues that raise no interrupts, as suits a native provider,
	// where the RDMA device watches the queue. A drive that fails then shows as
	// a timeout rather than a PCI error. A drive without MSI-X is always polled.
	Poll bool

	// Timeout bounds each admin command and the shutdown, which gets at least a
	// second. A drive that overruns it is disabled. The default is 30 seconds.
	Timeout time.Duration

	// Logger receives the drive's failures. Nil is silent.
	Logger *slog.Logger
}

// Info describes a drive. Its strings are printable ASCII.
type Info struct {
	Address                 string // such as "0000:3b:00.0"
	Serial, Model, Firmware string
	MaxIOSize               int // bytes in one command; 0 is no limit
	MaxQueueDepth           int // entries in one queue
	MaxQueues               int // I/O queue pairs that the drive granted
}

// A Drive is an enabled NVMe controller. It is safe for concurrent use.
type Drive struct {
	cfg  Config
	fn   function
	log  *slog.Logger
	cap  nvme.CAP
	info Info
	oncs uint16 // the optional commands that it has
	irq  interrupts

	mu         sync.Mutex // held for the length of an admin command
	space      addressSpace
	admin      ring.Serial
	adminGrant grant
	page       offload.Span // receives the data of admin commands
	pageBus    uint64
	queues     map[int]*queue
	cmb        offload.Span
	cmbAddress uint64
	broken     error // why the admin queue must not be used
	halted     bool  // the controller has provably stopped
	closed     bool
}

// Open takes over the NVMe drive at a PCI address, such as "0000:3b:00.0" or
// "3b:00.0", then resets and enables it. The drive must be bound to vfio-pci
// and be the only device of its IOMMU group in use. The context covers the
// opening only.
func Open(ctx context.Context, address string, cfg Config) (*Drive, error) {
	address, err := parseAddress(address)
	if err != nil {
		return nil, err
	}
	if cfg.MaxQueues < 0 || cfg.MaxQueues > 1024 || cfg.Timeout < 0 {
		return nil, fmt.Errorf("vfio: MaxQueues %d must be 0 to 1024, and Timeout %v not negative: %w",
			cfg.MaxQueues, cfg.Timeout, syscall.EINVAL)
	}
	fn, err := openFunction(address)
	if err != nil {
		return nil, fmt.Errorf("vfio: %s: %w", address, err)
	}
	return newDrive(ctx, fn, address, cfg)
}

// newDrive takes ownership of fn.
func newDrive(ctx context.Context, fn function, address string, cfg Config) (*Drive, error) {
	cfg.MaxQueues = cmp.Or(cfg.MaxQueues, 16)
	cfg.Timeout = cmp.Or(cfg.Timeout, 30*time.Second)
	d := &Drive{
		cfg:    cfg,
		fn:     fn,
		log:    cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).With("drive", address),
		info:   Info{Address: address},
		space:  addressSpace{windows: fn.windows()},
		queues: make(map[int]*queue),
	}
	if err := d.start(ctx); err != nil {
		d.broken = err
		d.Close()
		return nil, d.wrap(err)
	}
	return d, nil
}

// Info describes the drive.
func (d *Drive) Info() Info { return d.info }

// Close deletes the queues that remain, whose back ends see a PCI error, and
// shuts the drive down, which writes out its cache (§3.6.1). An error means
// that cached writes may be lost. Close may be called more than once.
//
// The kernel gets the drive back once every queue's Stop has been called and
// every region of [Drive.CMB] is closed.
func (d *Drive) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil
	}
	d.irq.fail(net.ErrClosed)
	for _, q := range d.queues {
		_ = d.fence(q) // tried again below
	}
	errs := []error{d.shutdown(), d.halt()}
	if d.halted {
		// Mappings can be revoked only while the function is open.
		for _, q := range d.queues {
			errs = append(errs, d.fence(q))
		}
	}
	d.hideMemory()
	errs = append(errs, d.revoke(&d.adminGrant), d.fn.close())
	d.closed = true
	d.adminGrant.free()
	if d.cmb.Memory != nil {
		d.cmb.Memory.Close()
	}
	return d.wrap(errors.Join(errs...))
}

// usable reports why the drive takes no new work.
func (d *Drive) usable() error {
	if d.closed {
		return net.ErrClosed
	}
	return d.irq.failure()
}

// wrap names the drive in err, which may be nil.
func (d *Drive) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("vfio: %s: %w", d.info.Address, err)
}
