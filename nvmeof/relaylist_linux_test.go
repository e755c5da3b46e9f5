package nvmeof_test

import (
	"context"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

func TestRelayListFromAPipe(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pipe")
	require.NoError(t, syscall.Mkfifo(path, 0o600))
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	for ev, err := range relayList(t, path).Watch(ctx) {
		t.Error("a pipe without a writer has said something:", ev, err)
	}

	w, err := os.OpenFile(path, os.O_RDWR, 0)
	require.NoError(t, err)
	defer w.Close()
	_, err = w.WriteString("\ufeff# rack 1\r\n\r\n\ufeff" + relayLineB)
	require.NoError(t, err)
	var kinds []dnssd.EventKind
	for ev, err := range relayList(t, path).Watch(t.Context()) {
		require.NoError(t, err)
		if kinds = append(kinds, ev.Kind); len(kinds) == 2 {
			break
		}
		_, err = w.WriteString(`{"event":"removed","instance":"b"}` + "\n")
		require.NoError(t, err)
	}
	assert.Equal(t, []dnssd.EventKind{dnssd.Added, dnssd.Removed}, kinds)
}
