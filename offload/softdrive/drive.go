// Package softdrive is an NVMe drive made of files or memory, for use as a back
// end of package offload's software provider.
//
// It is driven like a PCIe drive: through submission and completion rings,
// doorbells, phase tags and PRP lists, at bus addresses of its own. It runs
// Read, Write (with Force Unit Access) and Flush, and where the medium allows it
// Dataset Management and Write Zeroes. It refuses other opcodes, and has no admin
// queue. Small reads from the cached part of an [os.File], and small reads and
// writes of a [Memory] or a file on tmpfs, complete while the doorbell is rung.
// All else runs on goroutines.
//
// [Open] makes a drive of one file or block device, and [New] of any media.
// Tests can make it stall or vanish. For I/O that fails or completes late, give
// it a [Medium] that does.
package softdrive

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

// A Namespace is a medium that the drive offers as blocks.
type Namespace struct {
	// ID is the NSID: neither 0 nor 0xffffffff.
	ID uint32
	// Medium holds the blocks. The drive never closes it.
	Medium Medium
	// Size is in bytes. A last, partial block is not used.
	Size int64
	// BlockSize is a power of two from 512, the default, to 32,768.
	BlockSize int
	// Identity is passed on in the namespace's [offload.Volume].
	Identity string
}

type namespace struct {
	Namespace
	*syncer
	eraser
}

// Config configures a [Drive].
type Config struct {
	// Namespaces are fixed for the life of the drive.
	Namespaces []Namespace
	// PageSize is the unit of PRP entries: a power of two from 4 KiB, the
	// default, to 1 MiB.
	PageSize int
	// Workers is the most commands of one queue that run at once, and so may
	// complete out of order. The default is 4.
	Workers int
}

// A Drive is an NVMe drive. It is safe for concurrent use.
type Drive struct {
	namespaces map[uint32]namespace
	pageSize   int
	workers    int
	closeFile  func() error // nil unless the drive comes from Open

	changing               sync.RWMutex // shared by workers, and held alone for a prompt write
	stalled                atomic.Bool
	reads, writes, flushes atomic.Uint64

	mu     sync.Mutex
	queues map[*queue]struct{}
	lastID uint16
	err    error // why no queue can be made
}

// New returns a drive. The error is [syscall.EINVAL] if cfg breaks a rule.
func New(cfg Config) (*Drive, error) {
	d := &Drive{
		namespaces: make(map[uint32]namespace),
		pageSize:   cmp.Or(cfg.PageSize, 4096),
		workers:    cmp.Or(cfg.Workers, 4),
		queues:     make(map[*queue]struct{}),
	}
	switch {
	case !powerOfTwo(d.pageSize, 4096, 1<<20):
		return nil, invalid("PageSize is %d, not a power of two from 4 KiB to 1 MiB", d.pageSize)
	case d.workers < 0:
		return nil, invalid("Workers is %d", d.workers)
	}
	for _, ns := range cfg.Namespaces {
		ns.BlockSize = cmp.Or(ns.BlockSize, 512)
		switch _, taken := d.namespaces[ns.ID]; {
		case ns.ID == 0 || ns.ID == nvme.AllNamespaces || taken:
			return nil, invalid("namespace ID %d is reserved or repeated", ns.ID)
		case ns.Medium == nil:
			return nil, invalid("namespace %d has no medium", ns.ID)
		case !powerOfTwo(ns.BlockSize, 512, 32<<10):
			return nil, invalid("namespace %d has blocks of %d bytes, not a power of two from 512 to 32768", ns.ID, ns.BlockSize)
		case ns.Size < int64(ns.BlockSize):
			return nil, invalid("namespace %d has %d bytes, less than one block", ns.ID, ns.Size)
		}
		ns.Size -= ns.Size % int64(ns.BlockSize)
		d.namespaces[ns.ID] = namespace{ns, newSyncer(ns.Medium), newEraser(ns.Medium)}
	}
	return d, nil
}

func powerOfTwo(n, least, most int) bool { return least <= n && n <= most && n&(n-1) == 0 }

func invalid(format string, args ...any) error {
	return fmt.Errorf("softdrive: %s: %w", fmt.Sprintf(format, args...), syscall.EINVAL)
}

// Namespaces returns the identifiers of the drive's namespaces, in order. It
// does not fail.
func (d *Drive) Namespaces() ([]uint32, error) { return slices.Sorted(maps.Keys(d.namespaces)), nil }

// Volume describes a namespace. The error is [syscall.ENOENT] if there is none.
func (d *Drive) Volume(nsid uint32) (offload.Volume, error) {
	ns, ok := d.namespaces[nsid]
	if !ok {
		return offload.Volume{}, fmt.Errorf("softdrive: namespace %d: %w", nsid, syscall.ENOENT)
	}
	return offload.Volume{Size: ns.Size, BlockSize: ns.BlockSize, PageSize: d.pageSize, Identity: ns.Identity}, nil
}

// CreateQueue makes an I/O queue pair with rings of 2 to 65,536 entries, and
// describes it for [offload.SRQ.AddBackend].
//
// The description's Stop function drops the commands that have not begun, waits
// for those that have, and frees the queue. It must be called in the end, even
// after Close; removing the back end does so.
func (d *Drive) CreateQueue(depth int) (offload.BackendConfig, error) {
	if depth < 2 || depth > 1<<16 {
		return offload.BackendConfig{}, invalid("the depth is %d, outside 2 to 65536", depth)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil {
		return offload.BackendConfig{}, d.err
	}
	d.lastID = max(d.lastID+1, 1)
	q, cfg, err := newQueue(d, d.lastID, depth)
	if err == nil {
		d.queues[q] = struct{}{}
	}
	return cfg, err
}

// Stall makes the drive begin no command until [Drive.Resume].
func (d *Drive) Stall() { d.stalled.Store(true) }

// Resume ends a stall. The commands that waited then run.
func (d *Drive) Resume() {
	d.stalled.Store(false)
	for _, q := range d.liveQueues(nil) {
		q.resume()
	}
}

// Unplug makes the drive vanish for good, which its back ends report as a PCI
// error. It does not wait for commands that have begun.
func (d *Drive) Unplug() {
	for _, q := range d.liveQueues(fmt.Errorf("softdrive: the drive is unplugged: %w", syscall.ENODEV)) {
		q.disconnect()
	}
}

// Close is like Unplug, but returns only when the media are no longer in use.
// It closes the file of [Open], and may be called more than once.
func (d *Drive) Close() error {
	queues := d.liveQueues(fmt.Errorf("softdrive: the drive is closed: %w", net.ErrClosed))
	for _, q := range queues {
		q.disconnect()
	}
	for _, q := range queues {
		q.workers.Wait()
	}
	if d.closeFile != nil {
		return d.closeFile()
	}
	return nil
}

// liveQueues returns the queues. A non-nil err forbids new ones.
func (d *Drive) liveQueues(err error) []*queue {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.err = cmp.Or(err, d.err)
	return slices.Collect(maps.Keys(d.queues))
}

// Stats counts a drive's queues, and the commands that it has run with success.
type Stats struct {
	Queues                 int // not yet stopped
	Reads, Writes, Flushes uint64
}

// Stats returns the current counts.
func (d *Drive) Stats() Stats {
	d.mu.Lock()
	defer d.mu.Unlock()
	return Stats{Queues: len(d.queues), Reads: d.reads.Load(), Writes: d.writes.Load(), Flushes: d.flushes.Load()}
}
