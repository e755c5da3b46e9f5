package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// ErrProtected is wrapped by the error for a connection that is not ours to end: the
// firmware's boot table names it, or another program has registered as its owner.
var ErrProtected = errors.New("the connection is protected")

// owner is our name in nvme-cli's registry.
const owner = "nvmfkit"

// settle is how long Detach waits for a device to stop being in use, because udev opens
// each device after every change.
const settle = 500 * time.Millisecond

// DetachConfig says what [Detach] disconnects.
type DetachConfig struct {
	_ [0]func() // not comparable, so that it can gain any field

	// NQN is the subsystem. It is required.
	NQN fabrics.NQN

	// Host, if it is set, spares the connections of other host NQNs.
	Host fabrics.NQN

	// Force disconnects although a device is in use, whose I/O then fails, or another
	// program owns a connection. Nothing disconnects what the boot table names.
	Force bool
}

// Detach ends every path to a subsystem, and with them all of its namespaces. It
// returns once the kernel has removed them, and succeeds if there were none. If ctx
// has no deadline, it takes at most 30 s.
//
// It ends no path if a device is mounted, held by the kernel, behind a loop device or
// open in a process that /proc shows. The error then wraps [syscall.EBUSY] and names
// the holder. See also [ErrProtected].
func Detach(ctx context.Context, cfg DetachConfig) error { return detach(ctx, cfg, kernelIn(ctx)) }

func detach(ctx context.Context, cfg DetachConfig, k kernel) error {
	if _, err := fabrics.ParseNQN(string(cfg.NQN)); err != nil {
		return err
	}
	ctx, cancel := withDefaultTimeout(ctx)
	defer cancel()
	_, err := wait.Abandonable(ctx, 0, func() (none struct{}, _ error) {
		unlock, err := lock(ctx, k, cfg.NQN)
		if errors.Is(err, errors.ErrUnsupported) { // Without the module nothing is connected.
			if all, err := k.subsystem(cfg.NQN); err == nil && len(all) == 0 {
				return none, nil
			}
		}
		if err != nil {
			return none, err
		}
		defer unlock()
		return none, remove(ctx, k, cfg.NQN, func(c kernelController) bool {
			return cfg.Host == "" || c.belongsTo(fabrics.Host{NQN: cfg.Host})
		}, cfg.Force)
	}, nil)
	if err != nil {
		return fmt.Errorf("host: detaching %q: %w", cfg.NQN, err)
	}
	return nil
}

// lock waits until no other call, in any process, is changing a subsystem's connections.
func lock(ctx context.Context, k kernel, nqn fabrics.NQN) (unlock func(), err error) {
	for tries := 1; ; tries++ {
		if unlock, err = k.tryLock(nqn); !errors.Is(err, syscall.EAGAIN) {
			return unlock, err
		}
		if err := wait.Sleep(ctx, wait.Jitter(polling.After(tries))); err != nil {
			return nil, fmt.Errorf("another call is attaching or detaching it: %w", err)
		}
	}
}

// remove ends the chosen controllers of a subsystem, and waits until they have gone.
func remove(ctx context.Context, k kernel, nqn fabrics.NQN, chosen func(kernelController) bool, force bool) error {
	start := time.Now()
	for tries := 1; ; tries++ {
		all, err := k.subsystem(nqn)
		if all = slices.DeleteFunc(all, func(c kernelController) bool { return !chosen(c) }); len(all) == 0 {
			return err
		}
		if tries == 1 { // If another program connects again meanwhile, that connection stays.
			first := slices.Clone(all)
			chosen = func(c kernelController) bool { return slices.ContainsFunc(first, c.is) }
		} else if err := wait.Sleep(ctx, polling.After(tries-1)); err != nil {
			return fmt.Errorf("%s is %s: %w", all[0].name, all[0].state, err)
		}
		all = slices.DeleteFunc(all, kernelController.leaving)
		if err := removable(k, all, force); errors.Is(err, ErrProtected) || err != nil && time.Since(start) >= settle {
			return err
		} else if err != nil {
			continue
		}
		for _, c := range all {
			if err := ctx.Err(); err != nil {
				return err
			}
			// The kernel is busy with a controller that it has yet to connect.
			if err := k.disconnect(c); err != nil && !errors.Is(err, syscall.EBUSY) {
				return err
			}
		}
	}
}

// removable returns why controllers must stay, or nil. A device in use keeps its controller
// even if it has another path, because that path may be inaccessible (ANA), or may fail
// next.
func removable(k kernel, controllers []kernelController, force bool) error {
	var disks []string
	for _, c := range controllers {
		switch {
		case c.boot:
			return fmt.Errorf("%w: the firmware's boot table (NBFT) names the subsystem of %s", ErrProtected, c.name)
		case c.foreign() && !force:
			return fmt.Errorf("%w: %s belongs to %q in nvme-cli's registry", ErrProtected, c.name, c.owner)
		}
		disks = append(disks, c.disks...)
	}
	if slices.Sort(disks); force || len(disks) == 0 {
		return nil
	}
	return k.idle(slices.Compact(disks)...)
}
