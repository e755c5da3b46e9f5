package main

import (
	"testing"

	"github.com/nvmfkit/nvmfkit/internal/exampletest"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

// None of these reaches the kernel. The rest is tested in a guest.
func TestExitCodes(t *testing.T) {
	const volume = "-nqn nqn.x -uuid 0B1F3A5C-1111-4222-8333-444455556666 "
	exampletest.CheckExits(t, "-v", []exampletest.Exit{
		{Args: "-detach", Code: 2, Text: "-nqn is required"},
		{Args: "-detach -nqn a\x1b[2J", Code: 2, Text: `"a\x1b[2J"`},
		{Args: "-nqn nqn.x -uuid 7", Code: 2, Text: "UUID"},
		{Args: volume, Code: 2, Text: "-portal"},
		{Args: volume + "-portal array", Code: 2, Text: "IP address"},
		{Args: volume + "-portal 127.0.0.1 -min-paths 2", Code: 2, Text: "2 paths"},
		{Args: volume + "-portal 127.0.0.1 -timeout 0", Code: 2, Text: "positive"},
		{Args: volume + "-portal 127.0.0.1 -force", Code: 2, Text: "needs -detach"},
	})
}

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-detach, -force, -hostnqn NQN, -min-paths int, -nqn NQN, -portal [TRANSPORT@]IP[:PORT], -timeout duration, -uuid UUID, -v")
}
