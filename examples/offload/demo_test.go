package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestDemo(t *testing.T) {
	var out strings.Builder
	require.NoError(t, demo(t.Context(), &out, nil))
	require.Contains(t, out.String(), "software provider")
	require.Contains(t, out.String(), "offloaded 1 write, 1 flush and 1 read; software saw 1 command")
	require.Contains(t, out.String(), "verified 1048576 bytes")
}
