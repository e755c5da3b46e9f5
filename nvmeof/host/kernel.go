package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

var (
	errLost       = errors.New("the connection was lost at once")
	errNoLivePath = errors.New("it has no live path")
)

// A kernel is everything that the package asks of the NVMe host driver.
// Controllers have names such as "nvme3".
type kernel interface {
	// check reports whether connecting can work at all.
	check() error

	// checkAuth returns an error if the kernel is known to have no authentication.
	checkAuth() error

	// connect makes a controller. It cannot be interrupted, and the kernel runs
	// one at a time. The error wraps EALREADY if there is one like it.
	connect(t fabrics.Transport, options string) (name string, err error)

	// controllers lists those that use TCP or RDMA.
	controllers() ([]kernelController, error)

	// subsystem lists those of one subsystem, at less cost.
	subsystem(nqn fabrics.NQN) ([]kernelController, error)

	// disconnect deletes c. It does nothing if c has gone, even if another
	// controller has its name by now.
	disconnect(c kernelController) error

	// set writes an attribute of c in sysfs, unless c has gone.
	set(c kernelController, attr, value string) error

	// addKey puts a TLS key in a keyring, which is .nvme if zero, unless it is there.
	addKey(psk fabrics.PSK, keyring int) (serial int, err error)

	// idle returns nil only if nothing is seen to use the block devices or their
	// partitions.
	idle(devices ...string) error

	// tryLock locks a subsystem against other calls in any process. The error wraps
	// EAGAIN if one of them has the lock.
	tryLock(nqn fabrics.NQN) (unlock func(), err error)

	// autoconnectRules returns the file of udev rules, if any, that runs nvme-cli when
	// a discovery controller reports a change.
	autoconnectRules() string

	// daemons describes the running programs that connect subsystems by themselves.
	daemons() []string

	// open gives access to a controller's admin queue and events.
	open(name string) (adminQueue, error)
}

// connectPath has the kernel connect a path, with options whose hooks have been asked. If
// duplicate is set, it allows a duplicate connection, because the kernel may take a
// connection on another link for one.
func connectPath(k kernel, h fabrics.Host, p place, o Options, duplicate bool) (name string, err error) {
	if o.rotates {
		if err := k.checkAuth(); err != nil {
			return "", err
		}
	}
	if !o.psk.Key.IsZero() {
		if o.TLSKeyID, err = k.addKey(o.psk, o.KeyringID); err != nil {
			return "", fmt.Errorf("giving the kernel its TLS key: %w", err)
		}
	}
	options, err := o.encode(h, p)
	if err != nil {
		return "", err
	}
	if duplicate {
		options += ",duplicate_connect"
	}
	return k.connect(p.transport, options)
}

// confirm returns the controller that was just made for p. It ends one that leads to
// another subsystem, since the kernel does not compare the names.
func confirm(k kernel, name string, p place) (kernelController, error) {
	made := func(c kernelController) bool {
		return c.name == name && c.path.unzoned().endpoint == p.unzoned().endpoint
	}
	all, err := k.subsystem(p.nqn)
	if !slices.ContainsFunc(all, made) {
		all, err = k.controllers()
	}
	i := slices.IndexFunc(all, made)
	switch {
	case i < 0:
		return kernelController{}, cmp.Or(err, errLost)
	case all[i].path.nqn != p.nqn && p.nqn != fabrics.DiscoveryNQN:
		err = fmt.Errorf("the target calls itself %q", all[i].path.nqn)
		if failure := k.disconnect(all[i]); failure != nil {
			err = fmt.Errorf("%w, and disconnecting %s failed: %w", err, name, failure)
		}
		return kernelController{}, err
	}
	return all[i], nil
}

// update applies o to a connection, as far as that can change, and reports whether a secret
// changed. With adopting, it applies OverrideLossTimeout. It leaves another program's
// connection as it is, and never gives the boot disk a finite timeout.
func update(k kernel, c kernelController, o Options, adopting bool) (rotated bool, err error) {
	if c.foreign() {
		return false, nil
	}
	if adopting && o.OverrideLossTimeout && c.lossTimeout != o.LossTimeout && (!c.boot || o.LossTimeout == 0) {
		if err := k.set(c, "ctrl_loss_tmo", fmt.Sprint(cmp.Or(inSeconds(o.LossTimeout), -1))); err != nil {
			return false, err
		}
	}
	return rotate(k, c, o)
}

// An adminQueue belongs to one controller of the kernel.
type adminQueue interface {
	// read performs a command that fills buf.
	read(cmd nvme.SQE, buf []byte) error

	// wait returns at the controller's next event, or after d.
	wait(ctx context.Context, d time.Duration) error

	close()
}

// A kernelController is a connection as sysfs shows it.
type kernelController struct {
	name      string
	serial    uint64      // tells it from a later controller of the same name
	path      place       // without an address if that cannot be read
	host      fabrics.NQN // empty if the kernel does not show it
	local     netip.Addr  // host_traddr, if it was given
	link      string      // host_iface, if it was given
	source    netip.Addr  // src_addr, which a live controller shows for TCP since Linux 6.1
	via       string      // the link that it goes through, if a Connector can tell
	state     string
	discovery bool
	tls       bool     // it has a key; only a live controller shows it
	disks     []string // its block devices
	devices   []string // those of disks that have a node in our /dev

	namespaces  []Namespace
	lossTimeout time.Duration // as in [Controller]
	owner       string        // in nvme-cli's registry
	boot        bool          // the boot table names its subsystem

	hostSecret, controllerSecret Secret // empty if it has none
}

func (c kernelController) live() bool { return c.state == "live" }

func (c kernelController) is(o kernelController) bool { return c.serial == o.serial }

// foreign reports whether another program has registered as the owner of c.
func (c kernelController) foreign() bool { return c.owner != "" && c.owner != owner }

// belongsTo reports whether c is, or may be, a controller of h.
func (c kernelController) belongsTo(h fabrics.Host) bool { return c.host == h.NQN || c.host == "" }

// comesFrom reports whether c is known to have the local address ip. A zone counts
// only if both have one, since src_addr never does.
func (c kernelController) comesFrom(ip netip.Addr) bool {
	ip = plain(nameZone(ip))
	local := cmp.Or(c.local, c.source)
	link := cmp.Or(local.Zone(), c.via)
	return local.WithZone("") == ip.WithZone("") && (ip.Zone() == "" || link == "" || link == ip.Zone())
}

// leaving reports whether the kernel has given the controller up.
func (c kernelController) leaving() bool {
	return c.state == "dead" || strings.HasPrefix(c.state, "deleting")
}
