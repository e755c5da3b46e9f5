package main

import (
	"context"
	"os"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
)

// secretFiles are those of -secret and -ctrl-secret.
type secretFiles struct{ host, controller secretFile }

func (s secretFiles) credentials(context.Context, fabrics.Association) (c fabrics.Credentials, err error) {
	if c.Host, err = s.host(); err == nil && s.controller != nil {
		c.Controller, err = s.controller()
	}
	return c, err
}

// A secretFile reads its file each time, so that the secret can rotate.
type secretFile func() (fabrics.Secret, error)

func (s *secretFile) open(path string) error {
	first, err := keyfile.ReadSecret(path)
	*s = func() (fabrics.Secret, error) { return keyfile.ReadSecret(path) }
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		*s = func() (fabrics.Secret, error) { return first, nil } // A pipe can be read only once.
	}
	return err
}
