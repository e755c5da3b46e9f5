// Package nvmecli configures package host from the files of nvme-cli 2, so that a
// site makes the connections that "nvme connect-all" makes.
//
// It reads hostnqn, hostid, discovery.conf, config.json and tls-keys. Any of them may
// be missing, and may have a byte order mark and any line ends. The first two are read
// as in [host.LocalIdentity], and the last as in [keyfile.Config]. The others are read
// once, and have at most 4 MiB.
//
// A line of discovery.conf is a discovery controller, and its options are those of all
// that its log leads to. Options are long or short, and their value follows "=" or a
// space. A long one may be abbreviated, and have any letter case, and "_" for "-". A
// value may be quoted, and "#" starts a comment.
//
// Each port in config.json is asked for a discovery log too, and its settings are those
// of its subsystem at that port. A "tls_key" without an identity is a configured key,
// from which the PSK is derived as nvme-cli does since 2.16.
//
// # Settings
//
//   - The first host of config.json takes precedence over hostnqn and hostid. A view has
//     one identity, so other hosts, and a different --hostnqn on a line, are reported as
//     problems.
//   - Each discovery controller is a static one, and may have a host name.
//   - host-iface and host-traddr work as in nvme-cli, with one path for each link.
//   - So do the queues, timeouts and digests, except that ctrl-loss-tmo is unlimited by
//     default, and 0 counts as 1.
//   - So do dhchap-secret, dhchap_key and dhchap_ctrl_key. The host's secret is used for
//     discovery too.
//   - So do tls, tls-key, keyring, concat and the file tls-keys. A keyring is .nvme or a
//     number. TLS for discovery needs the build tag openssl.
//   - Discovery connections are always persistent.
//   - tos, disable-sqflow, duplicate-connect, hostsymname and application are reported as
//     problems, and not honored.
//   - A line for Fibre Channel, or with an unknown option or a bad value, is reported and
//     skipped.
package nvmecli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/textfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
)

const maxSize = 4 << 20

// A site is what the files say for one host.
type site struct {
	host     fabrics.Host
	secret   fabrics.Secret  // the host's own in config.json
	tlsKeys  fabrics.PSKFunc // nil without that file
	entries  []*entry
	problems []error
}

// Configure adds what the files in dir, usually /etc/nvme, say to the settings of a view
// and of its connector. Call it once those are otherwise complete.
//
//   - view.Host, unless it is set, becomes the first host of config.json, or else that
//     of the two identity files. What the files say of other hosts is a problem.
//   - view.Static gains the discovery controllers.
//   - connect.Allow, which is still required, also refuses a path over another transport
//     than that of the controller in the files that lists it, as nvme-cli does.
//   - connect.Options gains the settings in the files, which take precedence. Hooks for
//     secrets and keys that are set already stay.
//
// Each problem names a line or setting that is not honored, and holds no secret. The
// rest applies. An error means that a file could not be read, and changes nothing.
func Configure(dir string, view *host.Config, connect *host.ConnectConfig) (problems []error, err error) {
	s := &site{host: view.Host}
	if err := s.read(dir); err != nil {
		return nil, fmt.Errorf("nvmecli: %w", err)
	}
	view.Host = s.host
	s.configureView(view)
	if allow := connect.Allow; allow != nil {
		connect.Allow = func(p host.Path) bool { return s.allows(p) && allow(p) }
	}
	given := connect.Options
	connect.Options = func(p host.Path) (o host.Options) {
		if given != nil {
			o = given(p)
		}
		return s.options(p, o)
	}
	return s.problems, nil
}

func (s *site) read(dir string) error {
	if _, err := os.ReadDir(dir); err != nil {
		return err
	}
	jsonFile, confFile, keyFile := filepath.Join(dir, "config.json"), filepath.Join(dir, "discovery.conf"), filepath.Join(dir, "tls-keys")
	local, localErr := host.IdentityIn(dir)
	jsonText, jsonErr := readText(jsonFile)
	confText, confErr := readText(confFile)
	if err := cmp.Or(localErr, jsonErr, confErr); err != nil {
		return err
	}
	if err := s.readJSON(jsonFile, jsonText); err != nil {
		return err
	}
	if s.host.NQN = cmp.Or(s.host.NQN, local.NQN); s.host.NQN == local.NQN {
		s.host.ID = cmp.Or(s.host.ID, local.ID)
	}
	s.readConf(confFile, confText)
	if info, err := os.Stat(keyFile); !errors.Is(err, fs.ErrNotExist) && (err != nil || info.Size() > 0) {
		if _, s.tlsKeys, err = keyfile.Load(keyfile.Config{TLSKeys: keyfile.Path(keyFile)}); err != nil {
			s.problem(keyFile, fmt.Errorf("none of its keys is used: %w", err))
		}
	}
	return nil
}

// readText returns "" for a missing file.
func readText(path string) (string, error) {
	b, err := textfile.Read(path, maxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if errors.Is(err, textfile.ErrTooLarge) {
		return "", fmt.Errorf("%w file %q: it has over %d MiB", fabrics.ErrInvalid, path, maxSize>>20)
	}
	return textfile.Decode(b), err
}

func (s *site) problem(where string, err error) {
	s.problems = append(s.problems, fmt.Errorf("nvmecli: %s: %w", where, err))
}

// allows reports whether some source of p is not from the files, or has its transport.
func (s *site) allows(p host.Path) bool {
	return slices.ContainsFunc(p.Sources, func(from host.Source) bool {
		return from.Transport.IsRDMA() == p.Entry.Transport.IsRDMA() ||
			!slices.ContainsFunc(s.entries, func(e *entry) bool { return e.isRootOf(from) })
	})
}

// options returns o with the settings of the line and of the port that apply to p.
func (s *site) options(p host.Path, o host.Options) host.Options {
	var line, port *entry
	for _, e := range s.entries {
		root := slices.ContainsFunc(p.Sources, e.isRootOf)
		switch {
		case e.subsystem == "" && root:
			line = cmp.Or(line, e)
		case e.subsystem == p.Entry.NQN && e.isPortOf(p, root) && (port == nil || root):
			port = e
		}
	}
	keys := s.tlsKeys
	for _, e := range []*entry{line, port} {
		if e != nil {
			o = e.applyTo(o)
			keys = e.keys(keys)
		}
	}
	if port != nil && p.Link == "" {
		o.Link, o.LocalAddr = cmp.Or(port.addr.Link, o.Link), cmp.Or(port.addr.LocalAddr, o.LocalAddr)
	}
	o.HostSecret = cmp.Or(host.Secret(s.secret.Reveal()), o.HostSecret)
	// A key in tls-keys is for a port that has TLS, and does not itself ask for it.
	switch e := p.Entry; {
	case o.Concat || e.Transport != fabrics.TCP:
	case e.Authentication == fabrics.AuthThenSecureChannel && !o.TLS && o.HostSecret != "":
		o.Concat = true
	case o.TLS || e.Security != fabrics.NoSecurity || e.NeedsSecureChannel():
		o.TLS = o.TLS || e.NeedsSecureChannel()
		if o.TLSKeys == nil {
			o.TLSKeys = keys
		}
	}
	return o
}
