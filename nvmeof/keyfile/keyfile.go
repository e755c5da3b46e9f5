// Package keyfile reads files of DH-HMAC-CHAP secrets and of TLS keys.
//
// In every file, "#" starts a comment and blank lines are ignored. A file has at
// most 16 MiB. An error names a bad line by its number, and holds none of its text.
//
// The hooks read their file again when it has changed, so keys rotate without a
// restart. Replace the file by renaming, or a peer may be refused while it is half
// written. While the file is missing, empty or bad, a hook returns that error.
package keyfile

import (
	"fmt"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Config names the files of one host or controller. A file whose name is empty is not read.
type Config struct {
	// Secrets has a line for each host: its NQN, its secret and, for authentication both
	// ways, the controller's secret, separated by spaces or tabs. A controller requires the
	// hosts in the file to authenticate, and refuses all others.
	//
	// The host is whoever connects. So a DDC needs a line for its own NQN, with which it
	// authenticates to CDCs. If it is pulled, it also needs one for each CDC's NQN, in which
	// the controller's secret is the first secret of its own line.
	Secrets Path `json:",omitempty"`

	// HostSecret and ControllerSecret each hold one secret in the DHHC-1 form, for every
	// association. They are for a host, in place of Secrets. The second needs the first.
	HostSecret, ControllerSecret Path `json:",omitempty"`

	// TLSKeys is a file such as nvme-cli's /etc/nvme/tls-keys. Each line has an identity
	// and then its final key. The hook gives identities of version 1 first, and otherwise
	// later lines first.
	TLSKeys Path `json:",omitempty"`

	_ [0]func() // so that fields can be added
}

// A Path names a file. As the text of a flag or setting it must not be empty, because a
// variable that is not set would then turn security off.
type Path string

// MarshalText implements [encoding.TextMarshaler].
func (p Path) MarshalText() ([]byte, error) { return []byte(p), nil }

// UnmarshalText implements [encoding.TextUnmarshaler]. It refuses empty text.
func (p *Path) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		return fmt.Errorf("%w file name: it needs a path", fabrics.ErrInvalid)
	}
	*p = Path(text)
	return nil
}

// Load reads the files, and returns the hooks for the fields Credentials and TLSKeys of a
// role's configuration. A hook for which cfg names no file is nil, which leaves that kind
// of security off. The error for a bad setting or line wraps [fabrics.ErrInvalid].
func Load(cfg Config) (credentials fabrics.CredentialsFunc, keys fabrics.PSKFunc, err error) {
	switch {
	case cfg.Secrets != "" && cfg.HostSecret != "":
		err = fmt.Errorf("keyfile: %w configuration: set Secrets or HostSecret, not both", fabrics.ErrInvalid)
	case cfg.ControllerSecret != "" && cfg.HostSecret == "":
		err = fmt.Errorf("keyfile: %w configuration: ControllerSecret needs HostSecret", fabrics.ErrInvalid)
	case cfg.Secrets != "":
		credentials, err = secrets(cfg.Secrets)
	case cfg.HostSecret != "":
		credentials, err = hostSecrets(cfg.HostSecret, cfg.ControllerSecret)
	}
	if err == nil && cfg.TLSKeys != "" {
		keys, err = tlsKeys(cfg.TLSKeys)
	}
	if err != nil {
		return nil, nil, err
	}
	return credentials, keys, nil
}
