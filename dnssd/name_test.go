package dnssd_test

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

func TestNameText(t *testing.T) {
	for text, labels := range map[string][]string{
		".":                        nil,
		"Box.local.":               {"Box", "local"},
		`svm1 port\.a (2).local.`:  {"svm1 port.a (2)", "local"},
		`a\\b.Büro 東京.`:            {`a\b`, "Büro 東京"},
		`\027[2J\255\226\128\174.`: {"\x1b[2J\xff\u202e"},
	} {
		n, err := dnssd.ParseName(text)
		require.NoError(t, err)
		assert.Equal(t, labels, n.Labels())
		assert.Equal(t, text, n.String())
	}
	assert.Equal(t, dnssd.MustParseName("a b.c."), dnssd.MustParseName(`\097\ b.c`))

	label := strings.Repeat("x", 63) + "."
	assert.Len(t, dnssd.MustParseName(label+label+label+label[2:]).Wire(), 255)
	for _, bad := range []string{"", "..", "a..b", ".a", `a\`, `a\25`, `a\256`, `a\1x2`, "x" + label, label + label + label + label[1:]} {
		_, err := dnssd.ParseName(bad)
		assert.ErrorIs(t, err, dnssd.ErrInvalid, "%q", bad)
	}
}

func TestNameFromWireRefuses(t *testing.T) {
	for _, bad := range []string{"", "\x01a", "\x02a\x00", "\x01a\x00\x00", "\xc0\x0c", "\x40" + strings.Repeat("x", 64) + "\x00", strings.Repeat("\x01x", 128) + "\x00"} {
		_, err := dnssd.NameFromWire(bad)
		assert.ErrorIs(t, err, dnssd.ErrInvalid, "%q", bad)
	}
}

func TestNameComparison(t *testing.T) {
	name := dnssd.MustParseName
	assert.True(t, name("Box.local").Equal(name("box.LOCAL")))
	assert.Equal(t, name("büro.local"), name("Büro.LOCAL").Canonical())
	assert.False(t, name("É.local").Equal(name("é.local")), "only ASCII folds")
	assert.False(t, name(`a\.b`).Equal(name("a.b")))
	assert.True(t, name("a.b.Local").Within(name("local")))
	assert.True(t, name("local").Within(name("local")))
	assert.True(t, name("local").Within(dnssd.Name{}))
	assert.False(t, name(`a\005local`).Within(name("local")), "a suffix of bytes is not one of labels")
}

func checkRoundTrips(t *testing.T, n dnssd.Name) {
	text, _ := n.MarshalText()
	var back dnssd.Name
	require.NoError(t, back.UnmarshalText(text))
	require.Equal(t, n, back)
	require.False(t, strings.ContainsFunc(n.String(), func(r rune) bool { return !strconv.IsPrint(r) }))
	back, err := dnssd.NameFromWire(n.Wire())
	require.NoError(t, err)
	require.Equal(t, n, back)
	back, err = dnssd.NewName(n.Labels()...)
	require.NoError(t, err)
	require.Equal(t, n, back)
}

func TestNameRoundTripProperty(t *testing.T) {
	src := rand.NewChaCha8([32]byte{2})
	rng := rand.New(src)
	for range 1000 {
		labels := make([]string, rng.IntN(4))
		for i := range labels {
			b := make([]byte, 1+rng.IntN(63))
			_, _ = src.Read(b)
			labels[i] = string(b)
		}
		n, err := dnssd.NewName(labels...)
		require.NoError(t, err)
		checkRoundTrips(t, n)
	}
}

// FuzzParse reads its input as a name in both forms, a type, and record data.
func FuzzParse(f *testing.F) {
	for _, s := range []string{`a\.b\255.local.`, "\x01a\x00", "_nvme-disc._tcp", "\x00\x00\x00\x00\x00\x50\x01a\x00"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if n, err := dnssd.ParseName(s); err == nil {
			checkRoundTrips(t, n)
		}
		if n, err := dnssd.NameFromWire(s); err == nil {
			checkRoundTrips(t, n)
		}
		if typ, err := dnssd.ParseType(s); err == nil {
			back, err := dnssd.ParseType(typ.String())
			require.NoError(t, err)
			require.Equal(t, typ, back)
		}
		if srv, ok := (dnssd.Record{Type: dnssd.TypeSRV, Data: s}).SRV(); ok {
			require.Equal(t, s, dnssd.NewSRV(dnssd.Name{}, srv).Data)
		}
	})
}
