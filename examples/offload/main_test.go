package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/internal/exampletest"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-allow-host NQN, -file PATH, -iface NAME, -listen IP:PORT, -nqn NQN, -pci ADDRESS, -software, -v")
}

func TestDemo(t *testing.T) {
	code, out := exampletest.Run(t)
	assert.Zero(t, code)
	assert.Contains(t, out, `in memory, software provider (the CPU does the adapter's part): NSID 1 is the drive's NSID 7
offloaded 1 write, 1 flush and 1 read; software saw 1 command, Connect
verified 1048576 bytes
`)
}

// Serving itself needs an RDMA device, and is tested in internal/interop/target.
func TestExitCodes(t *testing.T) {
	const serve = "-listen 127.0.0.1:4420 -nqn nqn.2026-01.org.example:vol1 "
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
		{Args: serve + "-file f -software", Code: 1, Text: "offload: "},
	})
}
