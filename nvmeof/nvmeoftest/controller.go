package nvmeoftest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// connectTimeout is short because the driver repeats a SYN only once.
const connectTimeout = 3 * time.Second

// A controller is one connection of a kernel.
type controller struct {
	system.Controller
	hostID                    string
	keepAlive, reconnectDelay time.Duration

	instance int
	disks    *disks
	shown    []Namespace // by its target, when it was last live
	target   *Machine    // while it is live, unless that has crashed
	source   netip.Addr  // which only TCP shows
	silent   time.Time   // since when a live one has had no answer
	lost     time.Time   // since when it is connecting
	retry    time.Time   // its next try, if that will have an outcome
	timer    *timer
}

// duplicates reports whether the kernel takes c for o.
func (c *controller) duplicates(o *controller) bool {
	return c.NQN == o.NQN && c.Host == o.Host && c.Transport.IsRDMA() == o.Transport.IsRDMA() &&
		c.Addr == o.Addr && c.Local == o.Local && c.Link == o.Link
}

// contradicts reports whether c and o agree on only one of the host's NQN and identifier.
func (c *controller) contradicts(o *controller) bool {
	return (c.Host == o.Host) != (c.hostID == o.hostID)
}

func (c *controller) has(device string) bool {
	return slices.ContainsFunc(c.Namespaces, func(ns system.Namespace) bool { return ns.Device == device })
}

// taken reports whether a controller or a subsystem has a number. A subsystem outlasts its
// controllers while one of its devices is mounted.
func (k *kernel) taken(instance int) bool {
	prefix := fmt.Sprintf("/dev/nvme%dn", instance)
	return slices.ContainsFunc(k.controllers, func(c *controller) bool { return c.instance == instance || c.disks.instance == instance }) ||
		slices.ContainsFunc(k.mounted, func(device *string) bool { return strings.HasPrefix(*device, prefix) })
}

// add gives c the lowest number that is free.
func (k *kernel) add(c *controller) {
	for k.taken(c.instance) {
		c.instance++
	}
	k.serial++
	c.Name, c.Serial, c.disks = fmt.Sprint("nvme", c.instance), k.serial, &disks{c.instance, make(map[uint32]*disk)}
	if i := slices.IndexFunc(k.controllers, func(o *controller) bool { return o.NQN == c.NQN }); i >= 0 {
		c.disks = k.controllers[i].disks
	}
	k.controllers = append(k.controllers, c)
}

func (k *kernel) remove(c *controller) {
	c.timer.stop()
	k.controllers = without(k.controllers, c)
}

// An attempt is what would come of connecting now.
type attempt struct {
	route
	subsystem *Subsystem // if the port has it
	err       error
	silent    bool // nothing answers
	final     bool // the refusal has Do Not Retry set, or is about a secret
}

func (k *kernel) attempt(c *controller, local netip.Addr) (a attempt) {
	if a.route, a.err = k.route(c.Link, local, c.Addr.Addr()); a.err != nil {
		return a
	}
	if a.to == nil || k.fabric.blocks(a.source, c.Addr.Addr()) {
		a.silent, a.err = true, syscall.ETIMEDOUT
		return a
	}
	a.err = syscall.ECONNREFUSED
	for _, s := range a.to.subsystemsAt(c.Transport, c.Addr) {
		if s.NQN == c.NQN {
			a.subsystem, a.err = s, s.admit(c.Controller)
			a.final = a.err != nil
			break
		}
		a.final, a.err = true, fmt.Errorf("%w (the target has no such subsystem)", syscall.EIO)
	}
	return a
}

// establish makes c live. The caller then scans.
func (k *kernel) establish(c *controller, a attempt) {
	c.Live, c.source, c.target, c.silent, c.shown = true, a.source, a.to, time.Time{}, a.subsystem.Namespaces
	if !c.Transport.IsRDMA() {
		c.Source = a.source
	}
}

func (k *kernel) reviewAll() {
	for _, c := range slices.Clone(k.controllers) {
		k.review(c)
	}
	k.scan()
}

// review brings c up to date with the network and the time. It sets a timer only if
// something will happen without another change, so a fabric at rest has none.
func (k *kernel) review(c *controller) {
	c.timer.stop()
	var next time.Time
	if c.Live {
		next = k.keepAlive(c)
	}
	if !c.Live {
		next = k.reconnect(c)
	}
	if !next.IsZero() {
		c.timer = k.fabric.after(time.Until(next), func() { k.review(c); k.scan() })
	}
}

// keepAlive finds out whether c is still live. It returns when to look again, or zero.
func (k *kernel) keepAlive(c *controller) time.Time {
	switch a := k.attempt(c, c.source); {
	case a.subsystem != nil && a.to == c.target:
		k.establish(c, a)
		return time.Time{}
	case a.to == nil && !k.fabric.blocks(c.source, c.Addr.Addr()):
		if c.silent.IsZero() {
			c.silent = time.Now()
		}
		if timeout := c.silent.Add(c.keepAlive); !passed(timeout) {
			return timeout
		}
	}
	c.Live, c.lost, c.retry = false, time.Now(), time.Time{}
	return time.Time{}
}

// reconnect makes the try that is due, if any. It returns when to look again, or zero.
func (k *kernel) reconnect(c *controller) (next time.Time) {
	if c.LossTimeout != 0 {
		next = c.lost.Add(c.LossTimeout)
	}
	switch a := k.attempt(c, c.Local); {
	case passed(c.retry) && a.err == nil:
		k.establish(c, a)
		return time.Time{}
	case passed(c.retry) && a.final, passed(next):
		k.remove(c)
		return time.Time{}
	case a.err != nil && !a.final:
		c.retry = time.Time{}
		return next
	}
	c.retry = c.lost.Add(time.Since(c.lost).Truncate(c.reconnectDelay) + c.reconnectDelay)
	if next.IsZero() || c.retry.Before(next) {
		return c.retry
	}
	return next
}
