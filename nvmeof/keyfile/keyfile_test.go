package keyfile_test

import (
	"encoding/json"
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
func save(t *testing.T, path keyfile.Path, text string) keyfile.Path {
	text = strings.NewReplacer("$A", a.Reveal(), "$B", b.Reveal()).Replace(text)
	require.NoError(t, os.WriteFile(string(path)+".new", []byte(text), 0o600))
	require.NoError(t, os.Rename(string(path)+".new", string(path)))
	return path
}

func file(t *testing.T, text string) keyfile.Path {
	return save(t, keyfile.Path(filepath.Join(t.TempDir(), "keys")), text)
}

func TestSecrets(t *testing.T) {
	path := file(t, "\ufeff# hosts\r\n\r\n  nqn.one\t$A  $B # both ways\r\nnqn.two $B#one way")
	hook, keys, err := keyfile.Load(keyfile.Config{Secrets: path})
	assert.Nil(t, keys)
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
	require.NoError(t, os.Remove(string(path)))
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
		_, _, err := keyfile.Load(keyfile.Config{Secrets: file(t, "nqn.one $A\n\n"+line)})
		require.ErrorIs(t, err, fabrics.ErrInvalid)
		assert.Regexp(t, "line 3: .*"+want, err)
		assert.NotContains(t, err.Error(), a.Reveal()[10:20])
		assert.NotContains(t, err.Error(), b.Reveal()[10:20])
	}
}

func TestHostSecrets(t *testing.T) {
	cfg := keyfile.Config{HostSecret: file(t, "$A\n"), ControllerSecret: file(t, "$B\r\n")}
	hook, _, err := keyfile.Load(cfg)
	require.NoError(t, err)
	got, err := hook(t.Context(), fabrics.Association{Host: "nqn.any"})
	require.NoError(t, err)
	assert.Equal(t, fabrics.Credentials{Host: a, Controller: b}, got)

	save(t, cfg.HostSecret, "$B")
	save(t, cfg.ControllerSecret, "")
	got, err = hook(t.Context(), fabrics.Association{})
	assert.ErrorIs(t, err, fabrics.ErrInvalid)
	assert.Zero(t, got, "a host must not go on without the controller's secret")
	save(t, cfg.ControllerSecret, "$A")
	got, err = hook(t.Context(), fabrics.Association{})
	require.NoError(t, err)
	assert.Equal(t, fabrics.Credentials{Host: b, Controller: a}, got)
}

func TestRefusals(t *testing.T) {
	for want, cfg := range map[string]keyfile.Config{
		"line 2":           {HostSecret: file(t, "$A\n$B\n")},
		"16 MiB":           {HostSecret: file(t, "$A"+strings.Repeat("\n", 16<<20))},
		"not both":         {HostSecret: file(t, "$A"), Secrets: file(t, "nqn.one $A")},
		"needs HostSecret": {ControllerSecret: file(t, "$A")},
		"no secret or key": {HostSecret: file(t, "$A"), TLSKeys: file(t, "# none")},
	} {
		secrets, _, err := keyfile.Load(cfg)
		assert.ErrorIs(t, err, fabrics.ErrInvalid)
		assert.ErrorContains(t, err, want)
		assert.Nil(t, secrets)
	}
}

func TestEmptyPathIsNoSetting(t *testing.T) {
	var cfg keyfile.Config
	assert.ErrorIs(t, json.Unmarshal([]byte(`{"Secrets": ""}`), &cfg), fabrics.ErrInvalid)
	text, err := json.Marshal(keyfile.Config{TLSKeys: "keys"})
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &cfg))
	assert.Equal(t, keyfile.Config{TLSKeys: "keys"}, cfg)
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
	secrets, hook, err := keyfile.Load(keyfile.Config{TLSKeys: file(t, text)})
	assert.Nil(t, secrets)
	require.NoError(t, err)
	got, err := hook(t.Context(), fabrics.Association{Host: "nqn.host", Subsystem: "nqn.subsystem"})
	require.NoError(t, err)
	assert.Equal(t, []fabrics.PSK{keys[1], keys[0], keys[2]}, got)
	got, err = hook(t.Context(), fabrics.Association{Host: "nqn.host", Subsystem: fabrics.DiscoveryNQN})
	require.NoError(t, err)
	assert.Empty(t, got)

	key := keys[0].Key.Reveal()
	for line, want := range map[string]string{key: "PSK identity", key + " " + key: "PSK identity", "NVMe0R01 a b " + key: "32 bytes", "NVMe0R01 a b": "TLS key"} {
		_, _, err := keyfile.Load(keyfile.Config{TLSKeys: file(t, text+line)})
		assert.Regexp(t, "line 5: .*"+want, err)
		assert.NotContains(t, err.Error(), key[16:26])
	}
}
