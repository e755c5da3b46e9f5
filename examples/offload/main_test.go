package main

import (
	"context"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-allow-host NQN, -file PATH, -iface NAME, -listen IP:PORT, -nqn NQN, -pci ADDRESS, -secrets FILE, -software, -v, -volume NQN=PATH")
}

func TestDemo(t *testing.T) {
	code, out := exampletest.Run(t)
	assert.Zero(t, code)
	assert.Contains(t, out, `in memory, software provider (the CPU does the adapter's part): NSID 1 is the drive's NSID 7
offloaded 1 write, 1 flush and 1 read; software saw 1 command, Connect
verified 1048576 bytes
`)
}

// Serving on an RDMA device is tested in internal/interop/target.
func TestNamesAreHarmless(t *testing.T) {
	var out exampletest.Terminal
	cfg := target.Config{NQN: "nqn.2026-01.org.example:vol1", AnyHost: true, Logger: out.Logger()}
	addr, file := netip.MustParseAddrPort("192.0.2.1:4420"), filepath.Join(t.TempDir(), "disk")
	require.NoError(t, os.WriteFile(file, make([]byte, 4096), 0o600))
	fabric := offloadtest.NewFabric()
	defer fabric.Close()
	dev, err := fabric.Open(offload.Config{Provider: offload.Software, Logger: out.Logger()})
	require.NoError(t, err)
	defer dev.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- serveDrive(ctx, dev, settings{target: cfg, addr: addr, file: file}, &out) }()
	out.Await(t, "serving nqn.")

	const hostile, odd = "a\x1b[2J\r\n" + exampletest.Hostile, "a\u200b"
	_, err = fabric.Connect(ctx, fabrics.Entry{NQN: cfg.NQN, Addr: addr}, fabrics.HostFor(hostile))
	assert.Error(t, err)
	_, err = fabric.Connect(ctx, fabrics.Entry{NQN: hostile, Addr: addr}, fabrics.HostFor(odd))
	assert.Error(t, err)
	host, err := fabric.Connect(ctx, fabrics.Entry{NQN: cfg.NQN, Addr: addr}, fabrics.HostFor(odd))
	require.NoError(t, err)
	defer host.Close()
	out.Await(t, `"a\u200b" from`, `\x1b[2J`)
	cancel()
	assert.NoError(t, <-done)
	out.CheckHarmless(t)
}

func TestBadVolumeIsNamed(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "a=good"), make([]byte, 512), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "empty"), nil, 0o600))
	for _, name := range []string{"empty", "missing"} {
		var s settings
		require.NoError(t, s.addVolume("nqn.2026-01.org.example:good="+filepath.Join(dir, "a=good")))
		require.NoError(t, s.addVolume("nqn.2026-01.org.example:bad="+filepath.Join(dir, name)))
		assert.ErrorContains(t, serveVolumes(t.Context(), nil, s, nil), "nqn.2026-01.org.example:bad: ", name)
	}
}

func TestExitCodes(t *testing.T) {
	const serve = "-listen 127.0.0.1:4420 -nqn nqn.2026-01.org.example:vol1 "
	const volume = "-listen 127.0.0.1:4420 -volume nqn.2026-01.org.example:a="
	exampletest.CheckExits(t, "", []exampletest.Exit{
		{Args: "-v", Code: 0, Text: "verified"},
		{Args: "extra", Code: 2, Text: "no other argument"},
		{Args: "-bogus", Code: 2, Text: "not defined"},
		{Args: "-software", Code: 2, Text: "-listen"},
		{Args: "-iface lo", Code: 2, Text: "-listen"},
		{Args: "-listen 127.0.0.1", Code: 2, Text: "-listen"},
		{Args: "-listen 127.0.0.1:1 -file f", Code: 2, Text: "-nqn"},
		{Args: "-nqn vol1", Code: 2, Text: "vol1"},
		{Args: serve + "-allow-host=a\x1b[2J", Code: 2, Text: "-allow-host"},
		{Args: serve, Code: 2, Text: "either -file or -pci"},
		{Args: serve + "-file f -pci 0:0.0", Code: 2, Text: "either -file or -pci"},
		{Args: serve + "-allow-host=", Code: 2, Text: "-allow-host"},
		{Args: serve + "-file f -secrets=", Code: 2, Text: "-secrets"},
		{Args: serve + "-file f -secrets main.go", Code: 1, Text: "line 1"},
		{Args: serve + "-file f -software", Code: 1, Text: "offload: "},
		{Args: volume + "f -software", Code: 1, Text: "offload: "},
		{Args: volume, Code: 2, Text: "NQN=PATH"},
		{Args: "-listen 127.0.0.1:4420 -volume vol1=f", Code: 2, Text: "vol1"},
		{Args: "-volume nqn.2026-01.org.example:a=f", Code: 2, Text: "-listen and -volume"},
		{Args: volume + "f -file g", Code: 2, Text: "-listen and -volume"},
		{Args: volume + "f -volume nqn.2026-01.org.example:a=g", Code: 2, Text: "already"},
		{Args: volume + "main.go -volume nqn.2026-01.org.example:b=./main.go", Code: 2, Text: "already"},
	})
}
