package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// LocalIdentity returns this machine's identity as nvme-cli finds it, from
// /etc/nvme/hostnqn and /etc/nvme/hostid. If one is missing, it follows from
// the other. If both are, they follow from the firmware's system UUID, which
// only root can read, or else from the machine's id. Nothing is written.
func LocalIdentity() (fabrics.Host, error) { return readIdentity(os.DirFS("/")) }

func readIdentity(root fs.FS) (h fabrics.Host, err error) {
	if h.NQN, err = firstLine(root, "etc/nvme/hostnqn", fabrics.ParseNQN); err != nil {
		return fabrics.Host{}, err
	}
	if h.ID, err = firstLine(root, "etc/nvme/hostid", fabrics.ParseUUID); err != nil {
		return fabrics.Host{}, err
	}
	if h == (fabrics.Host{}) {
		if h.ID, _ = firstLine(root, "sys/class/dmi/id/product_uuid", fabrics.ParseUUID); h.ID.IsZero() {
			h.ID = fabrics.DeriveUUID(identity.Machine(), "host")
		}
	}
	return complete(h), nil
}

// complete fills in the missing half of an identity.
func complete(h fabrics.Host) fabrics.Host {
	switch {
	case h.NQN == "":
		h.NQN = h.ID.NQN()
	case h.ID.IsZero():
		h = fabrics.HostFor(h.NQN)
	}
	return h
}

// firstLine parses a file's first line. A missing or blank one gives zero.
func firstLine[T any](root fs.FS, name string, parse func(string) (T, error)) (v T, err error) {
	b, err := fs.ReadFile(root, name)
	line, _, _ := strings.Cut(string(b), "\n")
	if line = strings.TrimSpace(line); err == nil && line != "" {
		v, err = parse(line)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return v, fmt.Errorf("host: reading /%s: %w", name, err)
	}
	return v, nil
}
