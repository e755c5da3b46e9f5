//go:build interop && linux

package host_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
)

// A dry run needs no guest. Avahi advertises the controller here.
func TestDryRun(t *testing.T) {
	t.Parallel() // It mostly waits.
	array, machine := lab.NewHost(t, "array"), lab.NewHost(t, "host")
	lab.Wire(array.Link("eth0", "192.0.2.1/24"), machine.Link("eth0", "192.0.2.2/24"))
	v := volume{nqn: prefix + "vol"}
	ddc := array.Start(example(t, "ddc"), "-iface", "lo", "-subsystem", string(v.nqn)+"@192.0.2.1:4420")
	avahi := peer.StartAvahi(t, array, peer.AvahiConfig{Services: []peer.Service{
		{Instance: "array", Type: "_nvme-disc._tcp", Port: 8009, TXT: []string{"p=tcp"}},
	}})

	proxy := machine.Start(example(t, "proxy"), "-iface", "eth0", "-serve", "127.0.0.1:5300", "-zone", "storage.example")
	byDNS := machine.Start(example(t, "host"), "-dry-run", "-allow", "other", "-no-mdns", "-dns", "127.0.0.1:5300", "-domain", "storage.example")
	byDNS.Expect(v.line("path added", ": not allowed"))
	require.Zero(t, byDNS.Stop())
	proxy.Stop()

	host := machine.Start(example(t, "host"), "-dry-run", "-allow", prefix+"*", "-iface", "eth0")
	host.Expect(v.line("path added", ": allowed"))

	// There is no goodbye, and the records are good for two minutes or more. Only
	// reconfirming them can end the advertisement sooner (RFC 6762 §10.4).
	avahi.Kill()
	ddc.Kill()
	host.Expect(v.line("path updated", `stale.*\(withdrawn\)`))
	require.Zero(t, host.Stop())
}

func TestBadFlags(t *testing.T) {
	machine := lab.NewHost(t, "host")
	for want, args := range map[string][]string{
		"-allow is required": {"-dry-run"},
		"static address":     {"-allow", "*", "-no-mdns", "-static", "0.0.0.0"},
		"host name":          {"-allow", "*", "-no-mdns", "-hostnqn", "two\nlines"},
	} {
		out, code := machine.Try(example(t, "host"), args...)
		require.Equal(t, 2, code, out)
		require.Contains(t, out, want)
	}
}
