package keyfile

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func hostSecrets(hostPath, controllerPath Path) (fabrics.CredentialsFunc, error) {
	host := &file[sole, fabrics.Secret]{path: hostPath, add: addSecret}
	controller := &file[sole, fabrics.Secret]{path: controllerPath, add: addSecret}
	read := func() (c fabrics.Credentials, err error) {
		if c.Host, err = host.lookup(sole{}); err == nil && controllerPath != "" {
			c.Controller, err = controller.lookup(sole{})
		}
		if err != nil {
			return fabrics.Credentials{}, err
		}
		return c, nil
	}
	_, err := read()
	return func(context.Context, fabrics.Association) (fabrics.Credentials, error) { return read() }, err
}

// sole is the key in a file that has one secret.
type sole struct{}

func addSecret(all map[sole]fabrics.Secret, fields []string) (err error) {
	if len(fields) > 1 || len(all) > 0 {
		return fmt.Errorf("%w line: the file must hold one secret and nothing else", fabrics.ErrInvalid)
	}
	all[sole{}], err = fabrics.ParseSecret(fields[0])
	return err
}

func secrets(path Path) (fabrics.CredentialsFunc, error) {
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

func tlsKeys(path Path) (fabrics.PSKFunc, error) {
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
