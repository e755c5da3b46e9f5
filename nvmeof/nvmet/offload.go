package nvmet

import (
	"errors"
	"fmt"
	"net/netip"
	"path"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// CheckOffload reports whether NVIDIA's drivers are loaded and set up for
// offload. If not, the error wraps [errors.ErrUnsupported] and names what is
// missing. Whether an adapter can offload shows when a subsystem is published.
func (t *Target) CheckOffload() error {
	r := &reader{sys: t.sys}
	const vendor = "install NVIDIA's DOCA-Host or MLNX_OFED with NVMe-oF support"
	var missing string
	switch queues := r.text("module/nvme/parameters/num_p2p_queues"); {
	case r.err != nil:
		return r.err
	case queues == "":
		missing = "no nvme module with the parameter num_p2p_queues is loaded (" + vendor + ")"
	case queues == "0":
		missing = "the nvme module reserves no queues for the adapter (load it with num_p2p_queues=1 or more)"
	case !t.exists("module/nvmet_rdma"):
		missing = "the nvmet_rdma module is not loaded (run modprobe nvmet_rdma)"
	case !t.exists("module/nvmet_rdma/parameters/offload_buffer_size"):
		missing = "the nvmet_rdma module has no parameter offload_buffer_size (" + vendor + ")"
	default:
		return nil
	}
	return fmt.Errorf("nvmet: offload: %s: %w", missing, errors.ErrUnsupported)
}

// PortOffload holds the offload parameters of a [Port]. A zero field leaves
// the driver's default.
type PortOffload struct {
	// Queues is the number of offload contexts for each subsystem, at most one
	// a processor. Each takes one reserved queue of the drive for each
	// namespace. The default is 1.
	Queues int

	// SRQSize is the depth of the shared receive queue, at least 256. The
	// default is 1024.
	SRQSize int

	// QueueSize is a power of two, and must equal the depth of the drives'
	// queues. The default is 1024.
	QueueSize int

	// Passthrough hands read and write commands to the drive unchanged.
	Passthrough bool
}

func (o PortOffload) validate() error {
	switch {
	case o.Queues < 0:
		return fmt.Errorf("%w offload queue count %d: must not be negative", fabrics.ErrInvalid, o.Queues)
	case o.SRQSize != 0 && o.SRQSize < 256:
		return fmt.Errorf("%w offload SRQ size %d: must be at least 256", fabrics.ErrInvalid, o.SRQSize)
	case o.QueueSize < 0 || o.QueueSize&(o.QueueSize-1) != 0:
		return fmt.Errorf("%w offload queue size %d: must be a power of two", fabrics.ErrInvalid, o.QueueSize)
	}
	return nil
}

func (c *change) setPortOffload(dir string, o PortOffload) {
	c.setNonzero(dir, "param_offload_queues", o.Queues)
	c.setNonzero(dir, "param_offload_srq_size", o.SRQSize)
	c.setNonzero(dir, "param_offload_queue_size", o.QueueSize)
	if o.Passthrough {
		c.set(dir, "param_offload_passthrough_sqe_rw", "1")
	}
}

func (r *reader) offloaded(nqn fabrics.NQN) bool { return r.flag(subsystemDir(nqn), "attr_offload") }

// The guards below refuse what the driver accepts and then fails on, by
// destroying data or following a null pointer.

// guardDevice admits only a whole PCIe NVMe namespace. It goes by the device's
// number, so a link or a second node cannot disguise a partition.
func (c *change) guardDevice(file string) {
	var reason string
	switch dir := c.blockDevice(file); {
	case dir == "":
		reason = "it is not a block device"
	case c.text(dir, "partition") != "":
		reason = "it is a partition, and the adapter would write from the start of the whole disk"
	case c.text(dir, "device/transport") != "pcie":
		reason = "it does not belong to one PCIe NVMe controller"
	case c.text(dir, "device/num_p2p_queues") == "0":
		reason = "its drive granted no queue for the adapter"
	default:
		return
	}
	c.failf("%w device %q for offload: %s", fabrics.ErrInvalid, file, reason)
}

// guardPort checks that a port is an RDMA listener that is bound to one device.
func (c *change) guardPort(transport fabrics.Transport, ip netip.Addr) {
	switch {
	case !transport.IsRDMA():
		c.failf("%w port for offload: its transport must be RDMA", fabrics.ErrInvalid)
	case !ip.IsValid() || ip.WithZone("").IsUnspecified():
		c.failf("%w address %q for offload: give the adapter's own, not a wildcard", fabrics.ErrInvalid, ip)
	}
}

// guardNamespaces checks a subsystem as it is now, whoever has changed it,
// before hosts can connect.
func (c *change) guardNamespaces(nqn fabrics.NQN) {
	for _, dir := range c.children(subsystemDir(nqn), "namespaces") {
		if !c.flag(dir, "enable") {
			c.failf("%w subsystem %q for offload: namespace %s is disabled; enable or remove it", fabrics.ErrInvalid, nqn, path.Base(dir))
		}
		if c.flag(dir, "buffered_io") {
			c.failf("%w subsystem %q for offload: namespace %s is buffered", fabrics.ErrInvalid, nqn, path.Base(dir))
		}
		c.guardDevice(c.text(dir, "device_path"))
	}
}

// guardLiveOffload refuses to change the namespaces of an offloaded subsystem while hosts
// can connect. A namespace is disabled for a moment as it is added or removed, and the
// driver fails on a disabled one.
func (c *change) guardLiveOffload(nqn fabrics.NQN) {
	if c.offloaded(nqn) && len(c.publications(nqn)) > 0 {
		c.failf("%w change to the namespaces of %q: withdraw an offloaded subsystem from its ports first", fabrics.ErrInvalid, nqn)
	}
}
