package nvmet

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"path"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Subsystem describes an NVM subsystem to create.
type Subsystem struct {
	// NQN is required. It must pass [fabrics.NQN.Validate], and hold no slash
	// or comma.
	NQN fabrics.NQN

	// AnyHost lets every host connect. Otherwise only Hosts may, so by default
	// none.
	AnyHost bool
	Hosts   []fabrics.NQN

	// Serial is up to 20 printable ASCII characters. The default is derived
	// from NQN and the machine's id, so that hosts recognize the subsystem
	// after a reboot.
	Serial string

	// Model is up to 40 printable ASCII characters. The default is the kernel's.
	Model string

	Namespaces []Namespace

	// Offload has the network adapter serve reads and writes. It needs
	// [Target.CheckOffload] to pass, a whole PCIe NVMe namespace as each
	// device, and RDMA ports that have an address of their own and no
	// subsystem without Offload.
	Offload bool
}

func (s Subsystem) validate() error {
	if s.AnyHost && len(s.Hosts) > 0 {
		return fmt.Errorf("%w subsystem %q: set AnyHost or Hosts, not both", fabrics.ErrInvalid, s.NQN)
	}
	err := cmp.Or(checkNewName(s.NQN), checkASCII("serial", s.Serial, 20), checkASCII("model", s.Model, 40))
	for _, host := range s.Hosts {
		err = cmp.Or(err, checkName(host))
	}
	return err
}

func checkASCII(what, s string, limit int) error {
	if !nvme.FitsASCII(s, limit) {
		return fmt.Errorf("%w %s %q: must be at most %d printable ASCII characters", fabrics.ErrInvalid, what, s, limit)
	}
	return nil
}

// AddSubsystem creates a subsystem with its namespaces. Hosts can reach it once
// it is published on a port. If the name is taken, the error wraps
// [io/fs.ErrExist].
func (t *Target) AddSubsystem(s Subsystem) error {
	if err := s.validate(); err != nil {
		return err
	}
	return t.change(func(c *change) {
		if s.Offload {
			c.fail(t.CheckOffload())
		}
		for _, ns := range s.Namespaces {
			c.checkNamespace(ns, s.Offload)
		}
		dir := subsystemDir(s.NQN)
		c.mkdir(dir)
		id := t.derive("serial", string(s.NQN))
		c.set(dir, "attr_serial", cmp.Or(s.Serial, hex.EncodeToString(id[:8])))
		if s.Model != "" {
			c.set(dir, "attr_model", s.Model)
		}
		if s.AnyHost {
			c.set(dir, "attr_allow_any_host", "1")
		}
		for _, host := range slices.Compact(slices.Sorted(slices.Values(s.Hosts))) {
			c.addHost(s.NQN, host)
		}
		if s.Offload {
			c.set(dir, "attr_offload", "1") // The driver needs this before any namespace.
		}
		for _, ns := range s.Namespaces {
			c.addNamespace(s.NQN, ns)
		}
	})
}

// RemoveSubsystem takes a subsystem off its ports, which disconnects its
// hosts, and removes it. It fails with [ErrNotOwned] if someone else has
// published it, or given it a namespace or host. The data stays on the devices,
// and the hosts keep their keys.
func (t *Target) RemoveSubsystem(nqn fabrics.NQN) error {
	if err := checkName(nqn); err != nil {
		return err
	}
	return t.change(func(c *change) {
		dir := subsystemDir(nqn)
		hosts := c.children(dir, "allowed_hosts")
		c.delete(slices.Concat(c.publications(nqn), c.children(dir, "namespaces"), hosts, []string{dir})...)
		for _, host := range hosts {
			c.releaseHost(fabrics.NQN(path.Base(host)))
		}
	})
}

// AddHost lets a host connect to a subsystem that is not open to any host.
func (t *Target) AddHost(nqn, host fabrics.NQN) error {
	if err := cmp.Or(checkName(nqn), checkName(host)); err != nil {
		return err
	}
	return t.change(func(c *change) {
		if c.needOwn(subsystemDir(nqn)); c.flag(subsystemDir(nqn), "attr_allow_any_host") {
			c.failf("%w host %q: subsystem %q is open to any host", fabrics.ErrInvalid, host, nqn)
		}
		c.addHost(nqn, host)
	})
}

// RemoveHost stops a host from making new connections to a subsystem. The
// kernel keeps those that it has. The host's keys stay, whoever set them; see
// [Target.RemoveCredentials].
func (t *Target) RemoveHost(nqn, host fabrics.NQN) error {
	if err := cmp.Or(checkName(nqn), checkName(host)); err != nil {
		return err
	}
	return t.change(func(c *change) {
		c.delete(path.Join(subsystemDir(nqn), "allowed_hosts", string(host)))
		c.releaseHost(host)
	})
}

func (c *change) addHost(nqn, host fabrics.NQN) {
	dir := hostDir(host)
	if !c.t.exists(dir) {
		c.mkdir(dir)
	}
	link := path.Join(subsystemDir(nqn), "allowed_hosts", string(host))
	c.create(link, func() error { return c.sys.symlink(dir, link) })
}
