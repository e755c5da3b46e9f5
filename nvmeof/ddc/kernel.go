package ddc

import (
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

// KernelExports returns the exports of a DDC that stands for the Linux kernel
// target, given what [nvmet.Target.Exports] or [nvmet.Target.Watch] reports. A
// subsystem that does not allow any host is restricted to those that it names,
// which may be none.
func KernelExports(served nvmet.Exports) []Export {
	exports := make([]Export, len(served))
	for i, x := range served {
		if exports[i].Entry = x.Entry.Clone(); !x.AnyHost {
			exports[i].Restricted, exports[i].Hosts = true, slices.Clone(x.Hosts)
		}
	}
	return exports
}
