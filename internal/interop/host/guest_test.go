//go:build interop && linux

package host_test

import (
	"testing"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

func TestKernel(t *testing.T) {
	lab.Require(t, "nvme", "rdma")
	if !lab.InGuest(t, lab.Guest{}) {
		return
	}
	r := newRig(t)
	for _, test := range []struct {
		name string
		run  func(*testing.T, *rig)
	}{
		{"ExportsMatchKernel", testExportsMatchKernel},
		{"TargetChanges", testTargetChanges},
		{"Connector", testConnector},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, r.in(t)) })
	}
}
