package nvmet

import (
	"fmt"
	"math"
	"path"
	"strings"
	"time"
	"unicode"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Namespace describes a volume of a subsystem.
type Namespace struct {
	// ID is the NSID, from 1 to FFFFFFFEh. Stay within 1,024: the kernel holds
	// that many in a subsystem, and tells hosts that no ID is greater.
	ID uint32

	// Device is the absolute path of a block device or a regular file.
	Device string

	// Buffered sends I/O through the page cache. A file needs it where the file
	// system has no direct I/O. It cannot be offloaded.
	Buffered bool

	// UUID identifies the data to hosts, which take namespaces with the same UUID for one
	// volume. The default is derived from the machine's id (else its name), the subsystem's
	// name, ID and Device: it survives a reboot, and two machines with one configuration do
	// not look like one volume. Set it, and [Subsystem.Serial], if several machines do serve
	// the same data. Set it too if different data can appear under one device path.
	UUID fabrics.UUID

	// OffloadTimeout is how long the adapter waits for the drive, from 1 µs to
	// 71 minutes. The driver's default is 30 s. It limits the value to the
	// adapter's range and rounds it down to a power of two microseconds.
	OffloadTimeout time.Duration
}

// AddNamespace adds a namespace to a subsystem; connected hosts are told. An offloaded
// subsystem must first be withdrawn from its ports.
func (t *Target) AddNamespace(nqn fabrics.NQN, ns Namespace) error {
	if err := checkName(nqn); err != nil {
		return err
	}
	return t.change(func(c *change) {
		c.needOwn(subsystemDir(nqn))
		c.checkNamespace(ns, c.offloaded(nqn))
		c.guardLiveOffload(nqn)
		c.addNamespace(nqn, ns)
	})
}

// RemoveNamespace removes a namespace. The data stays on the device. An offloaded subsystem
// must first be withdrawn from its ports.
func (t *Target) RemoveNamespace(nqn fabrics.NQN, id uint32) error {
	if err := checkName(nqn); err != nil {
		return err
	}
	return t.change(func(c *change) {
		c.guardLiveOffload(nqn)
		c.delete(namespaceDir(nqn, id))
	})
}

func (c *change) checkNamespace(ns Namespace, offload bool) {
	switch us := ns.OffloadTimeout.Microseconds(); {
	case ns.ID == 0 || ns.ID == math.MaxUint32:
		c.failf("%w namespace ID %d: must be from 1 to %d", fabrics.ErrInvalid, ns.ID, uint32(math.MaxUint32-1))
	case !path.IsAbs(ns.Device) || strings.ContainsFunc(ns.Device, unicode.IsControl):
		c.failf("%w device %q: must be an absolute path without control characters", fabrics.ErrInvalid, ns.Device)
	case ns.OffloadTimeout != 0 && (!offload || us < 1 || us > math.MaxUint32):
		c.failf("%w offload timeout %v: must be from 1µs to 71m, in an offloaded subsystem", fabrics.ErrInvalid, ns.OffloadTimeout)
	case offload && ns.Buffered:
		// The driver would open even a block device as a regular file.
		c.failf("%w device %q for offload: it must not be buffered", fabrics.ErrInvalid, ns.Device)
	case offload:
		c.guardDevice(ns.Device)
	default:
		c.blockDevice(ns.Device)
	}
}

// blockDevice calls the system's blockDevice. A missing file fails the change.
func (c *change) blockDevice(file string) string {
	dir, err := c.sys.blockDevice(file)
	if err != nil {
		c.fail(explain(err))
	}
	return dir
}

func (c *change) addNamespace(nqn fabrics.NQN, ns Namespace) {
	if ns.UUID.IsZero() {
		ns.UUID = c.t.derive("namespace", string(nqn), fmt.Sprint(ns.ID), ns.Device)
	}
	dir := namespaceDir(nqn, ns.ID)
	c.mkdir(dir)
	c.set(dir, "device_path", ns.Device)
	c.set(dir, "device_uuid", ns.UUID.String())
	if ns.Buffered {
		c.set(dir, "buffered_io", "1")
	}
	if ns.OffloadTimeout != 0 {
		c.set(dir, "offload_cmd_tmo_us", fmt.Sprint(ns.OffloadTimeout.Microseconds()))
	}
	c.set(dir, "enable", "1")
}
