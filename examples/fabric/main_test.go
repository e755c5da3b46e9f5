package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/exampletest"
	"github.com/nvmfkit/nvmfkit/mdns"
)

func TestMain(m *testing.M) { exampletest.Main(m, main) }

// Two stories run at once, so each has strangers on its link, and more CDCs there
// have hostile names.
func TestStory(t *testing.T) {
	exampletest.Stranger(t.Context(), t, mdns.Config{Links: []string{exampletest.Loopback(t)}}, "_cdc")
	for _, flag := range []string{"-v=false", "-v"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			code, output := exampletest.Run(t, flag)
			require.Zero(t, code, output)

			varying := regexp.MustCompile(`(?m)^time=.*\n|^ *[\d.]+s +|-\w{6}"|"|\[127\.0\.0\.1:\d+\]`)
			var lines []string
			for line := range strings.Lines(varying.ReplaceAllString(output, "")) {
				lines = append(lines, strings.Join(strings.Fields(line), " "))
			}
			const pushed, pulled = "subsystem nqn.2026-01.org.example:pushed at 127.0.0.1:4420", "subsystem nqn.2026-01.org.example:pulled at 127.0.0.1:4421"
			// On a busy machine a DDC may hear the CDC before the host does.
			for i, line := range lines {
				lines[i] = strings.TrimSuffix(line, ": it yields to the CDC")
			}
			steps := [][]string{
				{"added ddc push-ddc at over tcp", "added ddc pull-ddc at over tcp"},
				{"read ddc push-ddc: " + pushed, "read ddc pull-ddc: " + pulled},
				{"added cdc cdc at over tcp", "removed ddc push-ddc", "removed ddc pull-ddc"},
				{"read cdc cdc: " + pushed, "read cdc cdc: " + pulled},
				{"removed cdc cdc"},
			}
			require.Len(t, lines, len(slices.Concat(steps...)), output)
			for _, step := range steps {
				assert.ElementsMatch(t, step, lines[:len(step)])
				lines = lines[len(step):]
			}
		})
	}
}

func TestExitCodes(t *testing.T) {
	exampletest.CheckExits(t, "", []exampletest.Exit{
		{Args: "-v", Stop: true, Text: "link is up"},
		{Args: "-bogus", Code: 2, Text: "not defined"},
		{Args: "-v extra", Code: 2, Text: `"extra"`},
	})
}

func TestFlags(t *testing.T) {
	exampletest.CheckFlags(t, "-v")
}
