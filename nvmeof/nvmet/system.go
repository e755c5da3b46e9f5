package nvmet

import (
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A system is everything that the package asks of the kernel. Names are
// relative to the root of sysfs.
type system interface {
	list(dir string) ([]string, error) // sorted
	read(name string) (string, error)  // without the final newline
	write(name, value string) error    // never creates
	mkdir(name string) error
	symlink(target, name string) error
	remove(name string) error
	inode(name string) (uint64, error) // of a link, not of its target

	// blockDevice returns the sysfs directory of the block device at an
	// absolute path, or "" if the path names another kind of file.
	blockDevice(file string) (string, error)

	links() ([]netmon.Link, error)

	// dualStack reports whether a TCP listener on :: accepts IPv4 too.
	dualStack() bool
}

const (
	portsDir      = "kernel/config/nvmet/ports"
	subsystemsDir = "kernel/config/nvmet/subsystems"
	hostsDir      = "kernel/config/nvmet/hosts"
)

// The functions below take names that passed checkName or came from a listing.

func portDir(id uint16) string          { return path.Join(portsDir, strconv.Itoa(int(id))) }
func hostDir(n fabrics.NQN) string      { return path.Join(hostsDir, string(n)) }
func subsystemDir(n fabrics.NQN) string { return path.Join(subsystemsDir, string(n)) }

func namespaceDir(n fabrics.NQN, id uint32) string {
	return path.Join(subsystemDir(n), "namespaces", strconv.FormatUint(uint64(id), 10))
}

// checkName refuses a name that is not exactly one path element, or that a
// Linux host could not put in its connection options.
func checkName(n fabrics.NQN) error {
	if _, err := fabrics.ParseNQN(string(n)); err != nil {
		return err
	}
	if strings.ContainsAny(string(n), "/,") || n == "." || n == ".." {
		return fmt.Errorf("%w name %q: must be a file name, without a slash or comma", fabrics.ErrInvalid, n)
	}
	return nil
}

// checkNewName is checkName for a subsystem that we create.
func checkNewName(n fabrics.NQN) error {
	if err := n.Validate(); err != nil {
		return err
	}
	if n == fabrics.DiscoveryNQN {
		return fmt.Errorf("%w name %q: it is reserved for discovery", fabrics.ErrInvalid, n)
	}
	return checkName(n)
}
