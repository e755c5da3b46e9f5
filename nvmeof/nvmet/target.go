package nvmet

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
)

// ErrNotOwned means that a request was refused before anything changed, because
// it would touch something that this Target did not make.
var ErrNotOwned = errors.New("made by someone else")

// Config configures a [Target]. The zero value works.
type Config struct {
	// Links names the network interfaces whose addresses stand for a port's
	// wildcard address. One that is missing gives none. The default is all but
	// loopback.
	Links []string

	// PollInterval is how often Watch reads the target. The default is 1 s.
	PollInterval time.Duration

	// StateFile records what the Target made, so that it can still change and remove those
	// things after a restart. Put it under /run, which like configfs does not survive a
	// reboot, and give it to one Target at a time. By default the record is kept in memory.
	//
	// The next run does not own an object that someone has replaced meanwhile. An addition
	// that a crash interrupts is not recorded, and has to be removed by hand. Every later
	// release opens the file; Open refuses one that it cannot read, and leaves it
	// untouched.
	StateFile string

	// Sysfs is where sysfs is mounted, with configfs at kernel/config below
	// it. The default is "/sys".
	Sysfs string

	// Logger receives each change made, at the debug level. Nil is silent.
	Logger *slog.Logger
}

// A Target is the kernel's NVMe-oF target. It holds nothing open, and is safe
// for concurrent use.
type Target struct {
	sys     system
	machine string
	links   []string
	poll    time.Duration
	log     *slog.Logger

	mu   sync.Mutex // serializes changes
	made ownership

	following sync.Mutex
	addrs     *machine.State
}

// Open returns the kernel's target. If there is none, the error wraps
// [errors.ErrUnsupported] and says what to load or mount.
func Open(cfg Config) (*Target, error) {
	sys, err := newSystem(cmp.Or(cfg.Sysfs, "/sys"))
	if err != nil {
		return nil, err
	}
	return open(sys, cfg)
}

func open(sys system, cfg Config) (*Target, error) {
	if cfg.PollInterval < 0 {
		return nil, fmt.Errorf("%w poll interval %v: must not be negative", fabrics.ErrInvalid, cfg.PollInterval)
	}
	t := &Target{
		sys:     sys,
		machine: identity.Machine(),
		links:   slices.Clone(cfg.Links),
		poll:    cmp.Or(cfg.PollInterval, time.Second),
		log:     cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		made:    ownership{file: cfg.StateFile},
		addrs:   new(machine.State),
	}
	_, err := sys.list(portsDir)
	switch {
	case errors.Is(err, fs.ErrNotExist) && !t.exists("module/nvmet"):
		return nil, fmt.Errorf("nvmet: the kernel target is not loaded (run modprobe nvmet): %w", errors.ErrUnsupported)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("nvmet: configfs is not mounted (run mount -t configfs configfs /sys/kernel/config): %w", errors.ErrUnsupported)
	case err != nil:
		return nil, explain(err)
	}
	if err := t.made.load(); err != nil {
		return nil, err
	}
	return t, nil
}

// derive returns an identity that is stable on this machine and unlike any other's.
func (t *Target) derive(parts ...string) fabrics.UUID {
	return fabrics.DeriveUUID(append([]string{t.machine, "nvmet"}, parts...)...)
}

func (t *Target) exists(name string) bool {
	_, err := t.sys.inode(name)
	return err == nil
}

// explain turns an error of the system into one of this package.
func explain(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("nvmet: %w (run as root)", err)
	}
	return fmt.Errorf("nvmet: %w", err)
}
