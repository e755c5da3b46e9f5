package txtrecord_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/txtrecord"
)

type attrs = []txtrecord.Attr

var pair, flag = txtrecord.Pair, txtrecord.Flag

func TestNew(t *testing.T) {
	for name, tc := range map[string]struct {
		attrs attrs
		wire  string
	}{
		"RFC 6763 §6.6":  {attrs{pair("key", "value"), pair("paper", "A4"), flag("passreq")}, "\x09key=value\x08paper=A4\x07passreq"},
		"TP8009 A.1.2.3": {attrs{pair("p", "tcp"), pair("nqn", "NQN.of.Discovery.subsystem")}, "\x05p=tcp\x1Enqn=NQN.of.Discovery.subsystem"},
		"empty":          {nil, "\x00"},
		"empty value":    {attrs{pair("k", ""), flag("j")}, "\x02k=\x01j"},
		"binary":         {attrs{pair(" K ", "\x00\xff=\\\"")}, "\x09 K =\x00\xff=\\\""},
		"implied value":  {attrs{{Key: "k", Value: "v"}}, "\x03k=v"},
		"longest":        {attrs{pair("k", strings.Repeat("v", 253))}, "\xffk=" + strings.Repeat("v", 253)},
	} {
		r, err := txtrecord.New(tc.attrs...)
		require.NoError(t, err, name)
		assert.Equal(t, tc.wire, r.Wire(), name)
	}
}

func TestNewRefuses(t *testing.T) {
	var full attrs
	for i := range 256 {
		full = append(full, pair(fmt.Sprintf("%03d", i), strings.Repeat("v", 251)))
	}
	for want, attrs := range map[string]attrs{
		`key "" must`:          {pair("", "v")},
		`key "a=b" must`:       {flag("a=b")},
		`key "\x7f" must`:      {flag("\x7f")},
		`key "é" must`:         {flag("é")},
		`key "K" may appear`:   {flag("k"), pair("K", "2")},
		"256 bytes":            {pair("k", strings.Repeat("v", 254))},
		"limit of 65535 bytes": full,
	} {
		_, err := txtrecord.New(attrs...)
		require.ErrorIs(t, err, txtrecord.ErrInvalid)
		assert.ErrorContains(t, err, want)
	}
	full[0].Value = full[0].Value[1:]
	r, err := txtrecord.New(full...)
	require.NoError(t, err)
	assert.Len(t, r.Wire(), txtrecord.MaxLen)
}

func TestParse(t *testing.T) {
	for wire, want := range map[string]attrs{
		"":                          nil,
		"\x00":                      nil,
		"\x05k=one\x05K=two":        {pair("k", "one")},
		"\x01k\x03k=v":              {flag("k")},
		"\x05k=a=b":                 {pair("k", "a=b")},
		"\x02=v\x00\x03\xff=v\x01b": {flag("b")},
		"\x01z\x02a=":               {flag("z"), pair("a", "")},
	} {
		r, err := txtrecord.Parse(wire)
		require.NoError(t, err)
		assert.Equal(t, want, slices.Collect(r.All()), "%q", wire)
		assert.Equal(t, len(wire) <= 1, r == txtrecord.Record{})
	}
	for _, wire := range []string{"\x01", "\x03k=", "\x01k\x05", strings.Repeat("\x00", 65536)} {
		_, err := txtrecord.Parse(wire)
		assert.ErrorIs(t, err, txtrecord.ErrInvalid)
	}
}

func TestLookup(t *testing.T) {
	r, err := txtrecord.Parse("\x05Key=1\x05KEY=2\x04flag\x06empty=\x05e=\x1b[m")
	require.NoError(t, err)
	for key, want := range map[string]txtrecord.Attr{"kEy": pair("Key", "1"), "FLAG": flag("flag"), "empty": pair("empty", ""), "\u212aey": {}, "": {}} {
		got, ok := r.Lookup(key)
		assert.Equal(t, want, got)
		assert.Equal(t, want.Key != "", ok)
		assert.Equal(t, want.Value, r.Get(key))
	}
	assert.Equal(t, `"Key=1" "flag" "empty=" "e=\x1b[m"`, r.String())
}

func TestRoundTripProperty(t *testing.T) {
	src := rand.NewChaCha8([32]byte{1})
	rng := rand.New(src)
	for range 500 {
		var want attrs
		for i := range rng.IntN(8) {
			a := flag(fmt.Sprintf("%c%d", ">?@Az~ "[rng.IntN(7)], i))
			if rng.IntN(4) > 0 {
				value := make([]byte, rng.IntN(253))
				_, _ = src.Read(value)
				a = pair(a.Key, string(value))
			}
			want = append(want, a)
		}
		r, err := txtrecord.New(want...)
		require.NoError(t, err)
		back, err := txtrecord.Parse(r.Wire())
		require.NoError(t, err)
		require.Equal(t, r, back)
		require.Equal(t, want, slices.Collect(back.All()))
	}
}

func FuzzParse(f *testing.F) {
	f.Add("\x05p=tcp\x01P\x00\x02=x")
	f.Fuzz(func(t *testing.T, wire string) {
		r, err := txtrecord.Parse(wire)
		if err != nil {
			return
		}
		all := slices.Collect(r.All())
		clean, err := txtrecord.New(all...)
		require.NoError(t, err, "what is read can be written")
		require.Equal(t, all, slices.Collect(clean.All()))
		var back txtrecord.Record
		require.NoError(t, back.UnmarshalText([]byte(r.String())))
		require.Equal(t, clean, back)
		if back.UnmarshalText([]byte(wire)) == nil {
			require.NotEmpty(t, back.Wire())
		}
		for _, a := range all {
			got, _ := r.Lookup(strings.ToUpper(a.Key))
			require.Equal(t, a, got)
		}
	})
}
