package main

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

// A kernelTarget adds what the kernel serves to the exports of the command line.
type kernelTarget struct {
	*nvmet.Target
	fixed []ddc.Export
}

// openTarget puts the kernel's subsystems into cfg. If the kernel listens at the
// DDC's port, then it is the discovery controller to advertise.
func openTarget(cfg *ddc.Config, links []string) (*kernelTarget, error) {
	target, err := nvmet.Open(nvmet.Config{Links: links, Logger: cfg.Logger})
	if err != nil {
		return nil, err
	}
	served, err := target.Exports()
	k := &kernelTarget{target, cfg.Exports}
	cfg.Exports = slices.Concat(k.fixed, ddc.KernelExports(served))
	cfg.External = cfg.External || slices.ContainsFunc(served, func(x nvmet.Export) bool {
		return x.Entry.Kind == fabrics.Subsystem && x.Entry.Transport == fabrics.TCP && x.Entry.Addr.Port() == cfg.Controller.Port
	})
	return k, err
}

func (k *kernelTarget) follow(ctx context.Context, d *ddc.DDC, stderr io.Writer) {
	for served, err := range k.Watch(ctx) {
		if err == nil {
			err = d.SetExports(slices.Concat(k.fixed, ddc.KernelExports(served)))
		}
		if err != nil {
			fmt.Fprintln(stderr, err)
		}
	}
}
