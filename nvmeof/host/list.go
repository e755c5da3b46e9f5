package host

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Controller is one connection of the kernel, and so one path to a subsystem.
type Controller struct {
	Name  string      // such as "nvme3"
	NQN   fabrics.NQN // of the subsystem; any bytes, so print it with %q
	Host  fabrics.NQN // empty if the kernel does not show it
	State ControllerState

	Transport fabrics.Transport // TCP or RDMA
	Addr      netip.AddrPort
	LocalAddr netip.Addr // if it is bound to one, or the kernel shows it
	Link      string     // if it is bound to one

	// LossTimeout is its ctrl_loss_tmo. Zero means for ever, as in [Options], and a
	// negative value that the kernel does not reconnect at all.
	LossTimeout time.Duration

	Owner string // in nvme-cli's registry, such as "nvmfkit" or "stas"; empty if there is none
	Boot  bool   // the firmware's boot table (NBFT) names its subsystem

	Namespaces []Namespace // by ID
}

// A ControllerState is the kernel's word for what a controller is doing. There are more
// than these.
type ControllerState string

// The states that last.
const (
	Live       ControllerState = "live"
	Connecting ControllerState = "connecting" // for the first time, or after an outage
)

// A Namespace is a volume as one path shows it.
type Namespace struct {
	ID          uint32           // the NSID
	UUID, NGUID fabrics.UUID     // zero if it has none
	Size        int64            // in bytes
	ANA         fabrics.ANAState // on this path; empty too if native multipath is off

	// Device is its block device, such as "/dev/nvme3n1", or empty while /dev has
	// none. With native multipath all paths share it; without, each has its own.
	Device string
}

// List returns the kernel's controllers over TCP and RDMA, whoever made them, sorted
// by subsystem and then by age. It needs Linux, but not root.
func List(ctx context.Context) ([]Controller, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return list(kernelIn(ctx))
}

func list(k kernel) ([]Controller, error) {
	found, err := k.controllers()
	if err != nil {
		return nil, fmt.Errorf("host: listing the kernel's controllers: %w", err)
	}
	slices.SortFunc(found, func(a, b kernelController) int {
		return cmp.Or(cmp.Compare(a.path.nqn, b.path.nqn), cmp.Compare(a.serial, b.serial))
	})
	var all []Controller
	for _, c := range found {
		all = append(all, c.describe())
	}
	return all, nil
}

func (c kernelController) describe() Controller {
	return Controller{
		Name: c.name, NQN: c.path.nqn, Host: c.host, State: ControllerState(c.state),
		Transport: c.path.transport, Addr: c.path.addr, LocalAddr: cmp.Or(c.local, c.source), Link: c.link,
		LossTimeout: c.lossTimeout, Owner: c.owner, Boot: c.boot, Namespaces: slices.Clone(c.namespaces),
	}
}

// Rescan has the kernel read a subsystem's namespaces again, and returns once every
// live path shows the sizes that the target reports, as after a resize. A new
// namespace may follow later; [Attach] waits for one. If ctx has no deadline, Rescan
// takes at most 30 s. It fails if the subsystem has no live path.
func Rescan(ctx context.Context, nqn fabrics.NQN) error { return rescan(ctx, kernelIn(ctx), nqn) }

func rescan(ctx context.Context, k kernel, nqn fabrics.NQN) error {
	ctx, cancel := withDefaultTimeout(ctx)
	defer cancel()
	_, err := wait.Abandonable(ctx, 0, func() (struct{}, error) { return struct{}{}, awaitSizes(ctx, k, nqn) }, nil)
	if err != nil {
		return fmt.Errorf("host: rescanning %q: %w", nqn, err)
	}
	return nil
}

// awaitSizes asks the target itself, since the kernel does not tell when a scan is over.
func awaitSizes(ctx context.Context, k kernel, nqn fabrics.NQN) error {
	for failures := 1; ; failures++ {
		all, err := k.subsystem(nqn)
		if all = slices.DeleteFunc(all, func(c kernelController) bool { return !c.live() }); len(all) == 0 {
			return cmp.Or(err, errNoLivePath)
		}
		done := true
		for _, c := range all {
			current, err := hasSizes(k, c)
			if err == nil && (failures == 1 || !current) {
				err = k.set(c, "rescan_controller", "1")
			}
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			done = done && current
		}
		if done {
			return nil
		}
		if err := wait.Sleep(ctx, polling.After(failures)); err != nil {
			return err
		}
	}
}

func hasSizes(k kernel, c kernelController) (bool, error) {
	admin, err := k.open(c.name)
	if err != nil {
		return false, err
	}
	defer admin.close()
	for _, ns := range c.namespaces {
		if ns.Size == 0 || !ns.ANA.Accessible() { // The kernel cannot use it.
			continue
		}
		var data [nvme.IdentifySize]byte
		if err := admin.read(nvme.Identify(nvme.CNSNamespace, ns.ID), data[:]); err != nil {
			return false, err
		}
		if id := nvme.ParseNamespace(&data); id.Blocks*uint64(id.BlockSize) != uint64(ns.Size) {
			return false, nil
		}
	}
	return true, nil
}
