package exampletest

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// A Terminal collects what an example prints, from any goroutine.
type Terminal struct {
	mu   sync.Mutex
	text strings.Builder
}

// Write implements io.Writer.
func (term *Terminal) Write(b []byte) (int, error) {
	term.mu.Lock()
	defer term.mu.Unlock()
	return term.text.Write(b)
}

// String returns all that has been printed.
func (term *Terminal) String() string {
	term.mu.Lock()
	defer term.mu.Unlock()
	return term.text.String()
}

// Logger returns a logger like that of the flag -v.
func (term *Terminal) Logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(term, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

// Await waits until each of the texts has been printed.
func (term *Terminal) Await(t *testing.T, texts ...string) {
	t.Helper()
	for _, text := range texts {
		assert.Eventually(t, func() bool { return strings.Contains(term.String(), text) }, time.Minute, time.Millisecond, "%q in %q", text, term)
	}
}

// CheckHarmless fails the test if anything was printed that a terminal obeys,
// other than line ends and tabs.
func (term *Terminal) CheckHarmless(t *testing.T) {
	t.Helper()
	for line := range strings.Lines(term.String()) {
		assert.False(t, strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }), "%q", line)
	}
}

// An instance name that clears the screen and reverses what follows, and how it
// must be printed.
const (
	Hostile = "\u009b2J\u202e"
	Escaped = `\u009b2J\u202e`
)

// Stranger advertises three controllers on the links of cfg until the test ends.
// Their names begin with [Hostile]. One is usable; the others have an escape
// sequence for a transport and for an NQN.
func Stranger(ctx context.Context, t *testing.T, cfg mdns.Config, subtypes ...string) {
	t.Helper()
	node, err := mdns.Listen(ctx, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { node.Close() })
	const escape = "\x1b[2J\r\n"
	for name, pairs := range map[string][]txtrecord.Attr{
		"":     {txtrecord.Pair("p", "tcp")},
		" p":   {txtrecord.Pair("p", escape)},
		" nqn": {txtrecord.Pair("p", "tcp"), txtrecord.Pair("nqn", escape)},
	} {
		txt, err := txtrecord.New(pairs...)
		require.NoError(t, err)
		_, err = node.Publish(ctx, dnssd.Service{Instance: Hostile + name, Type: dnssd.Type{Name: "nvme-disc"}, Subtypes: subtypes, Port: 1, TXT: txt})
		require.NoError(t, err)
	}
}
