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
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// ReadSecret reads a file that holds one secret in the DHHC-1 form.
func ReadSecret(path string) (secret fabrics.Secret, err error) {
	err = readLines(path, func(fields []string) (err error) {
		if len(fields) > 1 || !secret.IsZero() {
			return fmt.Errorf("%w line: the file must hold one secret and nothing else", fabrics.ErrInvalid)
		}
		secret, err = fabrics.ParseSecret(fields[0])
		return err
	})
	if err != nil {
		return fabrics.Secret{}, err
	}
	return secret, nil
}

// Secrets returns a hook that looks a host up in a secrets file. That has a line
// for each host: its NQN, its secret and, for authentication both ways, the
// controller's secret, apart by spaces or tabs. A controller with this hook
// requires proof of the hosts in the file, and refuses all others.
func Secrets(path string) (fabrics.CredentialsFunc, error) {
	f := &file[fabrics.NQN, fabrics.Credentials]{path: path, add: addSecrets}
	if _, err := f.lookup(""); err != nil {
		return nil, err
	}
	return func(_ context.Context, a fabrics.Association) (fabrics.Credentials, error) {
		return f.lookup(a.Host)
	}, nil
}

func addSecrets(all map[fabrics.NQN]fabrics.Credentials, fields []string) error {
	if len(fields) < 2 || len(fields) > 3 || strings.Contains(fields[0], "DHHC-1:") {
		return fmt.Errorf("%w line: must be an NQN and then one or two secrets, apart by spaces or tabs", fabrics.ErrInvalid)
	}
	host, err := fabrics.ParseNQN(fields[0])
	if err != nil {
		return fmt.Errorf("%w NQN: must be at most %d bytes of printable UTF-8", fabrics.ErrInvalid, fabrics.MaxNQNLen)
	}
	var c fabrics.Credentials
	if c.Host, err = fabrics.ParseSecret(fields[1]); err != nil {
		return err
	}
	if len(fields) == 3 {
		if c.Controller, err = fabrics.ParseSecret(fields[2]); err != nil {
			return fmt.Errorf("the controller's secret: %w", err)
		}
	}
	if old, ok := all[host]; ok && (old.Host != c.Host || old.Controller != c.Controller) {
		return fmt.Errorf("%w line: an earlier one gives this NQN other secrets", fabrics.ErrInvalid)
	}
	all[host] = c
	return nil
}

// TLSKeys returns a hook that looks an association up in a file such as nvme-cli's
// /etc/nvme/tls-keys. Each line has an identity and then its final key. The hook
// gives identities of version 1 first, and otherwise later lines first.
func TLSKeys(path string) (fabrics.PSKFunc, error) {
	f := &file[pair, []fabrics.PSK]{path: path, add: addPSK}
	if _, err := f.lookup(pair{}); err != nil {
		return nil, err
	}
	return func(_ context.Context, a fabrics.Association) ([]fabrics.PSK, error) {
		keys, err := f.lookup(pair{a.Host, a.Subsystem})
		keys = slices.Clone(keys)
		slices.Reverse(keys)
		version := func(p fabrics.PSK) int { return min(len(p.Identity.Digest), 1) }
		slices.SortStableFunc(keys, func(a, b fabrics.PSK) int { return cmp.Compare(version(b), version(a)) })
		return keys, err
	}, nil
}

type pair struct{ host, subsystem fabrics.NQN }

func addPSK(all map[pair][]fabrics.PSK, fields []string) error {
	last := len(fields) - 1
	id, idErr := fabrics.ParsePSKIdentity(strings.Join(fields[:last], " "))
	key, keyErr := fabrics.ParseTLSKey(fields[last])
	psk := fabrics.PSK{Identity: id, Key: key}
	if err := cmp.Or(keyErr, idErr, psk.Validate()); err != nil {
		return err
	}
	if p := (pair{id.Host, id.Subsystem}); !id.Generated { // such a key belongs to one past connection
		all[p] = append(all[p], psk)
	}
	return nil
}
