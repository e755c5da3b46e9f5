package main

import (
	"context"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Two stories run at once, so each has strangers on its link, a CDC among them.
func TestStory(t *testing.T) {
	for range 2 {
		t.Run("", func(t *testing.T) {
			t.Parallel()
			var stdout, stderr strings.Builder
			require.Zero(t, run(t.Context(), nil, &stdout, &stderr), stderr.String())
			assert.Empty(t, stderr.String())

			varying := regexp.MustCompile(`(?m)^ *[\d.]+s +|-\w{6}"|"|\[127\.0\.0\.1:\d+\]`)
			var lines []string
			for line := range strings.Lines(varying.ReplaceAllString(stdout.String(), "")) {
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
			require.Len(t, lines, len(slices.Concat(steps...)), stdout.String())
			for _, step := range steps {
				assert.ElementsMatch(t, step, lines[:len(step)])
				lines = lines[len(step):]
			}
		})
	}
}

func TestExitCodes(t *testing.T) {
	interrupted, cancel := context.WithCancel(t.Context())
	cancel()
	for args, want := range map[string]int{"": 0, "-v": 0, "-h": 0, "-bogus": 2, "extra": 2} {
		var stdout, stderr strings.Builder
		assert.Equal(t, want, run(interrupted, strings.Fields(args), &stdout, &stderr), args)
		assert.Empty(t, stdout.String())
	}
}
