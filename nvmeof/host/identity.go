package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/internal/textfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// LocalIdentity returns this machine's identity as nvme-cli finds it. The ID is the
// first of these that exists:
//
//  1. /etc/nvme/hostid
//  2. the UUID that follows "uuid:" in /etc/nvme/hostnqn
//  3. the system UUID of the firmware's DMI table, which only root can read
//  4. the partition's UUID in the device tree
//  5. one that is derived from the NQN or else the machine's id, where nvme-cli
//     would take a random one
//
// The NQN is that of /etc/nvme/hostnqn, or else the UUID form of the ID.
//
// The two files may have a byte order mark, any line ends, blank lines, and comments that
// begin with "#", ";" or "//" at the start of a line or after a space. nvme-cli does not
// skip those. The first value counts. Nothing is written, and nvme-cli's config.json is not
// read.
func LocalIdentity() (fabrics.Host, error) { return readIdentity(os.DirFS("/")) }

// IdentityIn is like [LocalIdentity], with the two files in dir.
func IdentityIn(dir string) (fabrics.Host, error) {
	return readIdentityIn(os.DirFS("/"), os.DirFS(dir), dir)
}

func readIdentity(root fs.FS) (fabrics.Host, error) {
	files, _ := fs.Sub(root, "etc/nvme") // The name is valid.
	return readIdentityIn(root, files, "/etc/nvme")
}

// readIdentityIn takes the files of the directory dir.
func readIdentityIn(root, files fs.FS, dir string) (h fabrics.Host, err error) {
	if h.NQN, err = readValue(files, dir, "hostnqn", parseHostNQN); err != nil {
		return fabrics.Host{}, err
	}
	if h.ID, err = readValue(files, dir, "hostid", parseHostID); err != nil {
		return fabrics.Host{}, err
	}
	if h.ID.IsZero() {
		h.ID = uuidIn(h.NQN)
	}
	if h.ID.IsZero() {
		h.ID = firmwareUUID(root)
	}
	if h == (fabrics.Host{}) {
		h.ID = fabrics.DeriveUUID(identity.Machine(), "host")
	}
	return derive(h), nil
}

// resolveHost returns the checked identity for one that the caller gave, or left zero.
func resolveHost(h fabrics.Host) (fabrics.Host, error) {
	if h == (fabrics.Host{}) {
		return LocalIdentity()
	}
	h = complete(h)
	if _, err := fabrics.ParseNQN(string(h.NQN)); err != nil {
		return h, fmt.Errorf("host name: %w", err)
	}
	return h, nil
}

// complete fills in the missing half of an identity that the caller gave. The
// machine's own NQN gets the machine's ID, since Linux refuses a second ID for it.
func complete(h fabrics.Host) fabrics.Host {
	if h.ID.IsZero() {
		if local, err := LocalIdentity(); err == nil && local.NQN == h.NQN {
			return local
		}
		h.ID = uuidIn(h.NQN)
	}
	return derive(h)
}

// derive makes the missing half of an identity from the other.
func derive(h fabrics.Host) fabrics.Host {
	switch {
	case h.NQN == "":
		h.NQN = h.ID.NQN()
	case h.ID.IsZero():
		h = fabrics.HostFor(h.NQN)
	}
	return h
}

// uuidIn returns the UUID after "uuid:" in a name of any naming authority, or zero.
func uuidIn(n fabrics.NQN) fabrics.UUID {
	_, rest, _ := strings.Cut(string(n), "uuid:")
	return leadingUUID(rest)
}

// leadingUUID returns the UUID with which s begins, or zero.
func leadingUUID(s string) fabrics.UUID {
	id, _ := fabrics.ParseUUID(s[:min(len(s), 36)])
	return id
}

// firmwareUUID returns the UUID that the firmware gives the machine, or zero. Like libnvme,
// it skips a place that cannot be read.
func firmwareUUID(root fs.FS) fabrics.UUID {
	read := func(name string) string {
		b, _ := fs.ReadFile(root, name)
		return string(b)
	}
	if id := leadingUUID(read("sys/class/dmi/id/product_uuid")); !id.IsZero() {
		return id
	}
	// System Information is the structure of type 1. Its UUID is at offset 8, with
	// the first three fields in little-endian order (SMBIOS 3.0 §7.2.1).
	entries, _ := fs.Glob(root, "sys/firmware/dmi/entries/1-*/raw")
	for _, name := range entries {
		if raw := []byte(read(name)); len(raw) >= 24 && !fabrics.UUID(raw[8:]).IsZero() {
			slices.Reverse(raw[8:12])
			slices.Reverse(raw[12:14])
			slices.Reverse(raw[14:16])
			return fabrics.UUID(raw[8:])
		}
	}
	return leadingUUID(read("proc/device-tree/ibm,partition-uuid"))
}

var comment = regexp.MustCompile(`(?m)(^|[\s\pZ])(#|;|//).*`)

// readValue parses what a file has besides comments. A missing or blank one gives zero.
func readValue[T fabrics.NQN | fabrics.UUID](files fs.FS, dir, name string, parse func(string) (T, error)) (v T, err error) {
	b, err := fs.ReadFile(files, name)
	if text := strings.TrimSpace(textfile.Decode(b)); err == nil && text != "" {
		if text = strings.TrimSpace(comment.ReplaceAllString(text, "")); text == "" {
			err = fmt.Errorf("%w file: it has only comments; give it a value, or remove it", fabrics.ErrInvalid)
		} else {
			v, err = parse(text)
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return v, fmt.Errorf("host: reading %s: %w", filepath.Join(dir, name), err)
	}
	return v, nil
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return strings.TrimSpace(line)
}

func parseHostID(text string) (fabrics.UUID, error) { return fabrics.ParseUUID(firstLine(text)) }

// parseHostNQN takes a name that is not in the specification's form only if it
// stands alone, so that a title, a label or a quote never becomes the identity.
func parseHostNQN(text string) (fabrics.NQN, error) {
	line := firstLine(text)
	if !strings.HasPrefix(line, "nqn.") && (strings.Contains(line, "nqn.") || len(strings.Fields(text)) > 1) {
		return "", fmt.Errorf(`%w NQN %.256q: give the name alone, which begins with "nqn."`, fabrics.ErrInvalid, line)
	}
	return fabrics.ParseNQN(line)
}
