//go:build interop && linux

package host_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// TestKernel has everything that needs the guest, so that it boots once.
func TestKernel(t *testing.T) {
	t.Parallel()
	lab.Require(t, "nvme", "rdma", "nft", "setpriv")
	for _, name := range []string{"ddc", "cdc", "host"} {
		example(t, name)
	}
	if !lab.InGuest(t, lab.Guest{}) {
		return
	}
	t.Run("NoModules", func(t *testing.T) {
		for want, args := range map[string][]string{
			"modprobe nvme_tcp": {example(t, "host"), "-iface", "lo", "-allow", "*"},
			"modprobe nvmet":    {example(t, "ddc"), "-iface", "lo", "-nvmet"},
		} {
			out, code := lab.Self(t).Try(args[0], args[1:]...)
			require.Equal(t, 1, code, out)
			require.Contains(t, out, want)
		}
	})
	r := newRig(t)
	for _, test := range []struct {
		name string
		run  func(*testing.T, *rig)
	}{
		{"ExportsMatchKernel", testExportsMatchKernel},
		{"TargetChanges", testTargetChanges},
		{"Connector", testConnector},
		{"EventsOverRoCE", testEventsOverRoCE},
		{"NotRoot", testNotRoot},
		{"Direct", testDirect},
		{"ThroughCDC", testThroughCDC},
		{"DiscoveryOverRoCE", testDiscoveryOverRoCE},
		{"TwinFabrics", testTwinFabrics},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, r.in(t)) })
	}
}
