//go:build interop && linux

package host_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// TestOldKernel has the tests that depend most on what sysfs and configfs show.
func TestOldKernel(t *testing.T) {
	lab.Require(t, "nvme", "rdma", "mkfs.ext4", "unshare")
	example(t, "attach")
	if !lab.InGuest(t, lab.Guest{Kernel: lab.Linux61, QEMUArgs: bootTable(t)}) {
		return
	}
	t.Run("NoMultipath", testNoMultipath)
	r := newRig(t)
	t.Run("ExportsMatchKernel", func(t *testing.T) { testExportsMatchKernel(t, r.in(t)) })
	t.Run("Connector", func(t *testing.T) { testConnector(t, r.in(t)) })
	t.Run("Attach", func(t *testing.T) { testAttach(t, r.in(t)) })
	t.Run("Paths", func(t *testing.T) { testPaths(t, r.in(t)) })
}

// TestKernel has everything that needs Linux 6.12, so that it boots once.
func TestKernel(t *testing.T) {
	t.Parallel()
	lab.Require(t, "nvme", "rdma", "nft", "setpriv", "mkfs.ext4", "e2fsck", "unshare")
	for _, name := range []string{"ddc", "cdc", "host", "attach", "standby"} {
		example(t, name)
	}
	hostWithTLS(t)
	lab.Debian13(t)
	if !lab.InGuest(t, lab.Guest{Timeout: 11 * time.Minute, QEMUArgs: bootTable(t)}) {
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
		{"Takeover", testTakeover},
		{"DiscoveryOverRoCE", testDiscoveryOverRoCE},
		{"SharedSubnet", testSharedSubnet},
		{"MissingFeatures", testMissingFeatures},
		{"Secrets", testSecrets},
		{"TLSKeys", testTLS},
		{"SecureHost", testKernelAuthenticates},
		{"SecureVolume", testKeyedVolume},
		{"SecureChannel", testKernelTLS},
		{"Attach", testAttach},
		{"Paths", testPaths},
		{"Stress", testStress},
		{"ConnectAll", testConnectAll},
		{"Stas", testStas},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, r.in(t)) })
	}
}
