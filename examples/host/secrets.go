package main

import (
	"context"
	"errors"
	"log"
	"os"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
)

// start starts a view. The kernel does TLS for storage, so a build without TLS of its
// own goes on, unless there is a key for discovery.
func start(ctx context.Context, cfg host.Config) (*host.View, error) {
	view, unsupported := host.Start(ctx, cfg)
	lookUp := cfg.TLSKeys
	if lookUp == nil || !errors.Is(unsupported, errors.ErrUnsupported) {
		return view, unsupported
	}
	if cfg.TLSKeys = nil; cfg.Host.NQN == "" {
		cfg.Host, _ = host.LocalIdentity() // Start reports a failure.
	}
	if keys, err := lookUp(ctx, fabrics.Association{Host: cfg.Host.NQN, Subsystem: fabrics.DiscoveryNQN}); err != nil || len(keys) > 0 {
		return nil, unsupported
	}
	log.Printf("-tls-keys is for storage only: %v", unsupported)
	return host.Start(ctx, cfg)
}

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
