package ddc

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

// readKernel takes the first reading of [Config.Target], before anything is served.
func (d *DDC) readKernel() error {
	if d.cfg.Target == nil {
		return nil
	}
	served, err := d.cfg.Target.Exports()
	if err != nil {
		return err
	}
	d.kernel = kernelExports(served)
	d.cfg.External = d.cfg.External || slices.ContainsFunc(served, d.cfg.takesOurPort)
	return nil
}

// takesOurPort reports whether the kernel serves x where the DDC would listen.
// Each of the kernel's ports has a discovery controller.
func (cfg *Config) takesOurPort(x nvmet.Export) bool {
	c, e := cfg.Controller, x.Entry
	return len(cfg.Listeners) == 0 && e.Kind == fabrics.Subsystem && e.Transport == fabrics.TCP &&
		e.Addr.Port() == cmp.Or(c.Port, fabrics.DiscoveryPort) &&
		(len(c.Addrs) == 0 || slices.ContainsFunc(c.Addrs, func(a netip.Addr) bool { return a.WithZone("").Unmap() == e.Addr.Addr() }))
}

// followKernel offers each new state of the kernel target. After a failure it keeps the last one.
func (d *DDC) followKernel() {
	for served, err := range d.cfg.Target.Watch(d.ctx) {
		if err == nil {
			d.update(func() { err = d.setCatalog(d.own, kernelExports(served)) })
		}
		d.report("following the kernel target", err)
	}
}

func kernelExports(served []nvmet.Export) []*export {
	exports := make([]*export, len(served))
	for i, x := range served {
		exports[i] = newExport(Export{Entry: x.Entry, AnyHost: x.AnyHost, Hosts: x.Hosts})
	}
	return exports
}
