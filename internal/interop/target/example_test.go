//go:build interop && linux

package target

import (
	"bytes"
	"context"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// examples holds the paths of the programs.
type examples struct{ offload, host string }

func serving(args ...string) []string {
	return append([]string{"-listen", targetIP + ":4420", "-nqn", string(subsystemNQN)}, args...)
}

func (e examples) serve(t *testing.T, args ...string) *lab.Process {
	p := lab.Self(t).Start(e.offload, serving(append(args, "-software", "-v")...)...)
	p.Expect("^serving .* software provider")
	return p
}

func (e examples) testRefusals(t *testing.T) {
	file := lab.WriteFile(t, "disk", strings.Repeat("x", 4096))
	for want, args := range map[string][]string{
		"no native offload.*-software.*NVIDIA": {"-file", file},
		"no such file":                         {"-software", "-file", file + "x"},
		"no such PCI device":                   {"-software", "-pci", "00:1d.7"},
		"nowhere0":                             {"-software", "-file", file, "-iface", "nowhere0"},
	} {
		out, code := lab.Self(t).Try(e.offload, serving(args...)...)
		assert.Equal(t, 1, code, out)
		assert.Regexp(t, want, out)
		assert.NotContains(t, strings.TrimSpace(out), "\n")
	}
}

func (e examples) testDrive(t *testing.T) {
	p := e.serve(t, "-pci", fastDrive, "-allow-host", string(hostNQN))
	c := connect(t, subsystemNQN, fabrics.IOPort)
	written := verifyWithFio(t, c.disk(1))
	c.disconnect()
	require.Zero(t, p.Stop())
	assert.Regexp(t, `SoftwareCommands:0 .* Errors:0`, p.Stdout())

	bind(t, fastDrive, "nvme")
	disk := findController(t, "address", fastDrive).disk(1)
	assert.Equal(t, written, verifyWithFio(t, disk, "--verify_only"))
	const sectorsWritten = 6
	assert.Equal(t, "0", strings.Fields(read("/sys/block", filepath.Base(disk), "stat"))[sectorsWritten])
}

func (e examples) testDiscovered(t *testing.T) {
	want := random(4, 1<<20)
	file := lab.WriteFile(t, "disk", string(want))
	p := e.serve(t, "-file", file, "-iface", link)
	host := lab.Self(t).Start(e.host, "-iface", link, "-allow", "nqn.2026-01.org.example:*", "-v")
	c := findController(t, "subsysnqn", string(subsystemNQN))
	disk := c.disk(1)
	assert.Equal(t, "rdma", read(c.dir, "transport"))

	s := advertised(t, "_nvme-disc._udp")
	assert.Equal(t, "roce", s.TXT.Get("p"))
	assert.Equal(t, []netip.Addr{netip.MustParseAddr(targetIP)}, s.Addrs)
	require.Zero(t, host.Stop())

	// The disk stays open while the target is killed and started again. The
	// kernel would drop it if the namespace's identifiers changed.
	f, b := direct(t, disk, len(want))
	p.Kill()
	lab.Eventually(t, "the kernel to miss the target", func() bool { return read(c.dir, "state") != "live" })
	write(t, filepath.Join(c.dir, "reconnect_delay"), "1")
	p = e.serve(t, "-file", file)
	_, err := f.ReadAt(b, 0)
	require.NoError(t, err)
	assert.True(t, bytes.Equal(want, b))

	copy(b, "written")
	_, err = f.WriteAt(b[:512], 0)
	require.NoError(t, err)
	require.Zero(t, p.Stop())
	got, err := os.ReadFile(file)
	require.NoError(t, err)
	assert.True(t, bytes.Equal(b, got))
}

// advertised returns the first service of a type that the link has.
func advertised(t *testing.T, serviceType string) dnssd.Service {
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{link}})
	require.NoError(t, err)
	defer node.Close()
	typ, err := dnssd.ParseType(serviceType)
	require.NoError(t, err)
	for event, err := range node.Browse(ctx, dnssd.Query{Types: []dnssd.Type{typ}}) {
		require.NoError(t, err)
		return event.Service
	}
	require.FailNow(t, "nothing is advertised as "+serviceType)
	return dnssd.Service{}
}
