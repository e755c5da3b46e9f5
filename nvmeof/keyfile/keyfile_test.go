package keyfile_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
)

var a, b = fabrics.NewSecret(fabrics.SHA256), fabrics.NewSecret(fabrics.SHA512)

// save replaces a file by text in which $A and $B stand for the secrets.
func save(t *testing.T, path, text string) string {
	text = strings.NewReplacer("$A", a.Reveal(), "$B", b.Reveal()).Replace(text)
	require.NoError(t, os.WriteFile(path+".new", []byte(text), 0o600))
	require.NoError(t, os.Rename(path+".new", path))
	return path
}

func file(t *testing.T, text string) string { return save(t, filepath.Join(t.TempDir(), "keys"), text) }

func TestSecrets(t *testing.T) {
	path := file(t, "\ufeff# hosts\r\n\r\n  nqn.one\t$A  $B # both ways\r\nnqn.two $B#one way")
	hook, err := keyfile.Secrets(path)
	require.NoError(t, err)
	check := func(host fabrics.NQN, want fabrics.Credentials, wantErr error) {
		t.Helper()
		got, err := hook(t.Context(), fabrics.Association{Host: host})
		assert.ErrorIs(t, err, wantErr)
		assert.Equal(t, want, got)
	}
	check("nqn.one", fabrics.Credentials{Host: a, Controller: b}, nil)
	check("nqn.two", fabrics.Credentials{Host: b}, nil)
	check("nqn.three", fabrics.Credentials{}, nil)

	save(t, path, "")
	check("nqn.one", fabrics.Credentials{}, fabrics.ErrInvalid)
	require.NoError(t, os.Remove(path))
	check("nqn.one", fabrics.Credentials{}, fs.ErrNotExist)
	save(t, path, "nqn.one $B\n")
	check("nqn.one", fabrics.Credentials{Host: b}, nil)
	check("nqn.two", fabrics.Credentials{}, nil)
}

func TestBadLines(t *testing.T) {
	for line, want := range map[string]string{
		"nqn.two":            "an NQN and then",
		"$A $B":              "an NQN and then",
		"nqn.two,$A $B":      "an NQN and then",
		"nqn.two $A $B $A":   "an NQN and then",
		"nqn.\x1b $A":        "printable",
		"nqn.two $A$B":       "look like",
		"nqn.two $A nqn.one": "controller's secret",
		"nqn.one $B":         "other secrets",
		"nqn.two DHHC-1:00:" + strings.Repeat("A", 48) + ":": "checksum",
	} {
		_, err := keyfile.Secrets(file(t, "nqn.one $A\n\n"+line))
		require.ErrorIs(t, err, fabrics.ErrInvalid)
		assert.Regexp(t, "line 3: .*"+want, err)
		assert.NotContains(t, err.Error(), a.Reveal()[10:20])
		assert.NotContains(t, err.Error(), b.Reveal()[10:20])
	}
}

func TestReadSecret(t *testing.T) {
	got, err := keyfile.ReadSecret(file(t, "$A\n"))
	require.NoError(t, err)
	assert.Equal(t, a, got)
	_, err = keyfile.ReadSecret(file(t, "$A\n$B\n"))
	assert.ErrorContains(t, err, "line 2")
	_, err = keyfile.ReadSecret(file(t, "$A"+strings.Repeat("\n", 16<<20)))
	assert.ErrorContains(t, err, "16 MiB")
}

func TestTLSKeys(t *testing.T) {
	var keys []fabrics.PSK
	var text string
	for i, how := range []fabrics.Derivation{{}, {Compat: true}, {Version0: true}, {}} {
		psk, err := fabrics.NewTLSKey(fabrics.SHA384).Derive("nqn.host", "nqn.subsystem", how)
		require.NoError(t, err)
		psk.Identity.Generated = i == 3
		keys, text = append(keys, psk), text+fmt.Sprintln(psk.Identity, psk.Key.Reveal())
	}
	hook, err := keyfile.TLSKeys(file(t, text))
	require.NoError(t, err)
	got, err := hook(t.Context(), fabrics.Association{Host: "nqn.host", Subsystem: "nqn.subsystem"})
	require.NoError(t, err)
	assert.Equal(t, []fabrics.PSK{keys[1], keys[0], keys[2]}, got)
	got, err = hook(t.Context(), fabrics.Association{Host: "nqn.host", Subsystem: fabrics.DiscoveryNQN})
	require.NoError(t, err)
	assert.Empty(t, got)

	key := keys[0].Key.Reveal()
	for line, want := range map[string]string{key: "PSK identity", key + " " + key: "PSK identity", "NVMe0R01 a b " + key: "32 bytes", "NVMe0R01 a b": "TLS key"} {
		_, err := keyfile.TLSKeys(file(t, text+line))
		assert.Regexp(t, "line 5: .*"+want, err)
		assert.NotContains(t, err.Error(), key[16:26])
	}
}
