package fabrics_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	keyHost, keySubsystem fabrics.NQN = "nqn.psk-test-host", "nqn.psk-test-subsys"

	secret0 = "DHHC-1:00:ia6zGodOr4SEG0Zzaw398rpY0wqipUWj4jWjUh4HWUz6aQ2n:"
	tlsKey1 = "NVMeTLSkey-1:01:VRLbtnN9AQb2WXW3c9+wEf/DRLz0QuLdbYvEhwtdWwNf9LrZ:"
	tlsKey2 = "NVMeTLSkey-1:02:VRLbtnN9AQb2WXW3c9+wEf/DRLz0QuLdbYvEhwtdWwP/w0S89ELi3W2LxIcLXVsDn8kXZQ==:"
)

func TestSecretVectors(t *testing.T) {
	for text, key := range map[string]string{
		secret0: "89aeb31a874eaf84841b46736b0dfdf2ba58d30aa2a545a3e235a3521e07594c",
		"DHHC-1:01:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:":                                             "75627d6c9666c1f3fb22716d06d8f34dbf712f4681b5aeda14d2936d91bd45a4",
		"DHHC-1:02:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vcSEgBQ==:":                     "2444f7331c4dac382f172772c631420aeaf767fe75f0ac4eb8388bd61a5209701ef1038ea54f2968f1e37bce0ac28ad0",
		"DHHC-1:03:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vMDEyMzQ1Njc4OTo7PD0+P4zODhA=:": "ec6c3d8e3fc29081b280a632e4089c30cb42dda54ae4ef0cadebabf931b793f78697771a7bcdad0c3d88f34d7258902926794a7dabc367f967272637aaa52753",
	} {
		s, err := fabrics.ParseSecret(text + "\r\n")
		require.NoError(t, err)
		assert.Equal(t, key, hex.EncodeToString(s.Key(keyHost)))
		assert.Equal(t, text, s.Reveal())
	}
	for h, size := range []int{32, 32, 48, 64} {
		s := fabrics.NewSecret(fabrics.Hash(h))
		again, err := fabrics.ParseSecret(s.Reveal())
		require.NoError(t, err)
		assert.True(t, s == again && s != fabrics.NewSecret(fabrics.Hash(h)))
		assert.Len(t, s.Key(keyHost), size)
	}
}

func TestBadKeysAreNamedButNotShown(t *testing.T) {
	for text, want := range map[string]string{
		strings.Replace(secret0, "God", "Dog", 1): "checksum",
		strings.Replace(secret0, "God", "G?d", 1): "base64",
		strings.Replace(secret0, "zGod", "", 1):   "29 bytes",
		strings.Replace(secret0, "00", "04", 1):   "00 to 03",
		secret0 + secret0:                         "look like",
		tlsKey1:                                   "look like",
		"":                                        "look like",
	} {
		_, err := fabrics.ParseSecret(text)
		require.ErrorIs(t, err, fabrics.ErrInvalid)
		assert.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "Or4SEG")
	}
	_, err := fabrics.ParseTLSKey(strings.Replace(tlsKey1, "VRL", "LRV", 1))
	assert.ErrorIs(t, err, fabrics.ErrChecksum)
	_, err = fabrics.ParseTLSKey(strings.Replace(tlsKey1, ":01:", ":02:", 1))
	assert.ErrorContains(t, err, "48 bytes")
}

func TestKeysAreRedacted(t *testing.T) {
	type exported struct {
		Secret fabrics.Secret
		Key    fabrics.TLSKey
	}
	type unexported struct {
		secret  fabrics.Secret
		key     fabrics.TLSKey
		pointer *fabrics.Secret
		inner   any
	}
	var e exported
	require.NoError(t, json.Unmarshal(fmt.Appendf(nil, `{"Secret":%q,"Key":%q}`, secret0, tlsKey1), &e))
	u := unexported{e.Secret, e.Key, &e.Secret, &e}

	var out bytes.Buffer
	for _, v := range []any{e.Secret, &e.Secret, e.Key, e, &e, u, &u, []unexported{u}, map[fabrics.Secret]int{e.Secret: 1}} {
		for verb := 'A'; verb <= 'z'; verb++ {
			for _, flag := range []string{"", "+", "#"} {
				fmt.Fprintf(&out, "%"+flag+string(verb), v)
			}
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
		require.NoError(t, json.NewEncoder(&out).Encode(v))
	}
	leaks := []string{secret0[10:20], tlsKey1[16:26]}
	for _, raw := range [][]byte{e.Secret.Key("")[:6], e.Key.Bytes()[:6]} {
		leaks = append(leaks, string(raw), hex.EncodeToString(raw), strings.Trim(fmt.Sprintf("%d", raw), "[]"), strings.Trim(fmt.Sprintf("%q", raw), `"`))
	}
	for _, leak := range leaks {
		assert.False(t, strings.Contains(out.String(), leak), "%q is shown", leak)
	}
	b, err := json.Marshal(e)
	require.NoError(t, err)
	assert.JSONEq(t, `{"Secret":"DHHC-1:00:(redacted):","Key":"NVMeTLSkey-1:01:(redacted):"}`, string(b))
	assert.ErrorIs(t, json.Unmarshal(b, &e), fabrics.ErrInvalid)
}

func TestPSKVectors(t *testing.T) {
	const names = " nqn.psk-test-host nqn.psk-test-subsys"
	for _, test := range []struct {
		key           string
		how           fabrics.Derivation
		identity, psk string
	}{
		{tlsKey1, fabrics.Derivation{Version0: true}, "NVMe0R01" + names, "05c6503551ad136e6ee32e6eeb3f6d500b69701d84ec71e328f65c7f51566f68"},
		{tlsKey1, fabrics.Derivation{}, "NVMe1R01" + names + " iSbjiStwJ/1TrTvDlt2fjFmzvsytOJelidNnA+X5lEU=", "8fc3c0badfd4c0c66fa3ca33aadd0314f85536cc9bc47338b60f3e6e563786ca"},
		{tlsKey1, fabrics.Derivation{Version0: true, Compat: true}, "NVMe0R01" + names, "09fb1983ac6d6d0353e7cae4f23daddd651c367fa347c59d9cf6936f5a83eafb"},
		{tlsKey1, fabrics.Derivation{Compat: true}, "NVMe1R01" + names + " 66GuqV08TsAGII39teWUfwQwizjv06Jy8jOcX3NAAzM=", "b9f5ab2a41ba6e72a23a12066302a2f775fa6c0942c8e0b18ca8ac07edf305e2"},
		{tlsKey2, fabrics.Derivation{Version0: true}, "NVMe0R02" + names, "f42ba63824cdfe421914c582921f85b5b5b7e2d4df084caeedc9be20b212e8bb0fe8a23e9d59a1c8fc6449da4970a78d"},
		{tlsKey2, fabrics.Derivation{}, "NVMe1R02" + names + " QhW2+Rp6RzHlNtCslyRxMnwJ11tKKhz8JCAQpQ+XUD8f9td1VeH5h53yz2wKJG1a", "a2b2f943f479fc682555cec89857c80ed004ce92f32a973d5764155bb7e36b17a85368a0666d250afac9282dda2e62ca"},
		{tlsKey2, fabrics.Derivation{Compat: true}, "NVMe1R02" + names + " RsKmYJ3nAn1ApjjMloJFbAkLPivONDAX/xW327YBUsn2eGShXSjCZvBaOxscLqmz", "fcefe2e2a2e682b1447dcabf1ec268f78f08c63cd075753abcc8bda2c5c34d48d3014aa8d76ad80107e4f5c9f27e2149"},
	} {
		key, err := fabrics.ParseTLSKey(test.key)
		require.NoError(t, err)
		psk, err := key.Derive(keyHost, keySubsystem, test.how)
		require.NoError(t, err)
		assert.Equal(t, test.identity, psk.Identity.String())
		assert.Equal(t, test.psk, hex.EncodeToString(psk.Key.Bytes()))
		assert.NoError(t, psk.Validate())
	}

	key, long := fabrics.NewTLSKey(fabrics.SHA256), fabrics.NQN(strings.Repeat("n", fabrics.MaxNQNLen))
	_, err := key.Derive(long, long, fabrics.Derivation{})
	assert.NoError(t, err)
	_, err = key.Derive(long, long, fabrics.Derivation{Version0: true})
	assert.ErrorContains(t, err, "255 bytes")
	_, err = key.Derive("a b", "c", fabrics.Derivation{})
	assert.ErrorIs(t, err, fabrics.ErrInvalid, "it could be taken for host a")
	_, err = fabrics.TLSKey{}.Derive("a", "b", fabrics.Derivation{})
	assert.ErrorIs(t, err, fabrics.ErrInvalid)
}

// FuzzKeys checks that whatever a parser accepts is written so as to read the same.
func FuzzKeys(f *testing.F) {
	for _, seed := range []string{secret0, tlsKey1, tlsKey2, "NVMe0R01 a b", "NVMe1G02 a b c2Vj"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := fabrics.ParseSecret(text); err == nil {
			again, err := fabrics.ParseSecret(s.Reveal())
			require.True(t, err == nil && again == s)
		}
		if k, err := fabrics.ParseTLSKey(text); err == nil {
			again, err := fabrics.ParseTLSKey(k.Reveal())
			require.True(t, err == nil && again == k)
		}
		if id, err := fabrics.ParsePSKIdentity(text); err == nil {
			require.Equal(t, text, id.String())
		}
	})
}
