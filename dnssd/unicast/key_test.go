package unicast

import (
	"encoding/base64"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// keySecret begins like a comment of named.conf.
const (
	keySecret = "//8+c2VjcmV0IHRoYXQgbXVzdCBub3Qgc2hvdw=="
	bindKey   = "key \"array1\" {\n\talgorithm hmac-sha256;\n\tsecret \"" + keySecret + "\";\n};\n"
	knotKey   = "# hmac-sha256:array1:" + keySecret + "\nkey:\n  - id: array1\n    algorithm: hmac-sha256\n    secret: " + keySecret + "\n"
)

var goodKeys = map[string]string{
	"tsig-keygen":      bindKey,
	"keymgr":           knotKey,
	"one line":         "hmac-sha256:array1:" + keySecret + "\n",
	"BOM and CRLF":     "\ufeff" + strings.ReplaceAll(knotKey, "\n", "\r\n"),
	"CR":               strings.ReplaceAll("// note\n"+bindKey, "\n", "\r"),
	"UTF-16":           "\xff\xfe" + strings.Join(strings.Split(bindKey, ""), "\x00") + "\x00",
	"UTF-16BE":         "\xfe\xff\x00" + strings.Join(strings.Split(knotKey, ""), "\x00"),
	"comments":         "# key \"old\" {\n/* secret \"x\";\n */ " + strings.Replace(bindKey, ";", "; // it's new", 1),
	"compact":          `key array1{secret "` + keySecret + `";algorithm "hmac-sha256";};`,
	"case and dots":    strings.NewReplacer("array1", "ARRAY1.", "hmac-sha256", "HMAC-SHA256.").Replace(bindKey),
	"word processor":   "key “array1” {\n\u00a0algorithm hmac-sha256;\n\u00a0secret “" + keySecret + "”;\n};",
	"wrapped secret":   strings.Replace(bindKey, "c2Vj", "c2\n\t\tVj", 1),
	"YAML with quotes": "---\nkey:\n- secret: '" + keySecret + "' # new\n  id: \"array1\"\n  algorithm: hmac-sha256\n  comment: rack 1",
}

func TestParseKey(t *testing.T) {
	secret, _ := base64.StdEncoding.DecodeString(keySecret)
	want, err := NewKey("array1", "hmac-sha256", secret)
	require.NoError(t, err)
	for name, text := range goodKeys {
		key, err := ParseKey([]byte(text))
		require.NoError(t, err, name)
		assert.Equal(t, "key array1. (hmac-sha256)", key.String(), name)
		assert.Equal(t, want.mac(nil), key.mac(nil), name)
	}
}

func TestParseKeyErrors(t *testing.T) {
	for text, want := range map[string]string{
		"":                "needs a name",
		keySecret[4:]:     "line 1 is not",
		bindKey + bindKey: "line 5 belongs to a second key",
		knotKey + knotKey: "line 7 belongs to a second key",
		"k\x00e\x00y\x00": "byte order mark",
		"key a { secret":  "cut short",
		strings.Replace(bindKey, "sha256", "md5", 1):              "too weak",
		strings.Replace(bindKey, "hmac-sha256", keySecret[4:], 1): "algorithm must be",
		strings.Replace(bindKey, "==", "", 1):                     "not base64",
		strings.Replace(knotKey, "secret: ", "", 1):               "line 5 is not",
		strings.Repeat(" ", maxKeyFile) + bindKey:                 "over the limit",
	} {
		_, err := ParseKey([]byte(text))
		assert.ErrorIs(t, err, ErrInvalidKey)
		assert.ErrorContains(t, err, want)
		assert.NotContains(t, strings.ToLower(fmt.Sprint(err)), strings.ToLower(keySecret[4:20]))
	}
}

func TestReadKey(t *testing.T) {
	path := filepath.Join(t.TempDir(), "array1.key")
	_, err := New(Config{Servers: []string{"192.0.2.53"}, Domain: testDomain, KeyFile: path})
	assert.ErrorIs(t, err, fs.ErrNotExist)
	require.NoError(t, os.WriteFile(path, []byte("hello"), 0o600))
	_, err = ReadKey(path)
	assert.ErrorContains(t, err, "array1.key")
	unpadded := keySecret[:32] + keySecret[:32]
	for _, key := range []string{
		"hmac-sha256:array1:" + keySecret, "array1:" + keySecret, keySecret, unpadded, "array1:" + unpadded,
		`key "array1" { algorithm hmac-sha384; secret "` + unpadded + `"; };`,
		"key:\n  - id: array1\n    secret: " + unpadded + "\n    algorithm: hmac-sha384",
	} {
		_, err = ReadKey(key)
		require.ErrorIs(t, err, ErrInvalidKey)
		assert.NotContains(t, err.Error(), keySecret[4:12], "a key in the place of its path")
	}
}

func TestKeyDoesNotPrintItsSecret(t *testing.T) {
	key, err := NewKey("k", "hmac-sha512", []byte("hush"))
	require.NoError(t, err)
	var logged strings.Builder
	slog.New(slog.NewJSONHandler(&logged, nil)).Info("", "key", key)
	text := logged.String()
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x", "%d"} {
		text += fmt.Sprintf(strings.Repeat(verb, 3), key, *key, Config{Key: key})
	}
	assert.NotRegexp(t, `hush|aHVzaA|68757368|104 117|0x68, 0x75`, text)
}

func FuzzParseKey(f *testing.F) {
	for _, text := range goodKeys {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		key, err := ParseKey(data)
		if err != nil {
			require.ErrorIs(t, err, ErrInvalidKey)
			require.NotContains(t, err.Error(), keySecret[4:12])
			return
		}
		require.False(t, key.name.IsZero())
		require.Contains(t, []int{32, 48, 64}, len(key.mac(nil)))
	})
}

func TestServerAddr(t *testing.T) {
	for in, want := range map[string]string{
		"192.0.2.53": "192.0.2.53:53", "192.0.2.53:5300": "192.0.2.53:5300", "ns.example.org": "ns.example.org:53",
		"2001:db8::53": "[2001:db8::53]:53", "[2001:db8::53]": "[2001:db8::53]:53", "[fe80::1%eth0]:54": "[fe80::1%eth0]:54",
		"": "", ":53": "", "ns:": "", "ns:0": "", "ns:65536": "", "192.0.2": "", "udp://ns": "", "a b": "", "ns\x1b:53": "",
	} {
		got, err := serverAddr(in)
		assert.Equal(t, want, got, in)
		assert.Equal(t, want == "", err != nil, in)
	}
}

func TestBadConfig(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"without a domain": func(c *Config) { c.Domain = dnssd.Name{} },
		"multicast DNS":    func(c *Config) { c.Domain = dnssd.MustParseName("Local") },
		"not in zone":      func(c *Config) { c.Zone = dnssd.MustParseName("example.net") },
		"HOST:PORT":        func(c *Config) { c.Primary = ":" },
		"RFC 1123":         func(c *Config) { c.Host = "bad_host" },
		"TTL":              func(c *Config) { c.TTL = 30 },
		"Lease":            func(c *Config) { c.Lease = time.Second },
		"MinPoll":          func(c *Config) { c.MinPoll, c.MaxPoll = time.Hour, time.Minute },
		"Timeout":          func(c *Config) { c.Timeout = -1 },
		"KeyFile":          func(c *Config) { c.Key, c.KeyFile = new(Key), "key" },
	} {
		cfg := Config{Servers: []string{"192.0.2.53"}, Domain: testDomain}
		change(&cfg)
		_, err := New(cfg)
		assert.ErrorIs(t, err, dnssd.ErrInvalid)
		assert.ErrorContains(t, err, want)
	}
}

func TestSystemServers(t *testing.T) {
	path := filepath.Join(t.TempDir(), "resolv.conf")
	synctest.Test(t, func(t *testing.T) {
		write := func(text string) { require.NoError(t, os.WriteFile(path, []byte(text), 0o600)) }
		f := newFake(t, instanceRecords("a", "192.0.2.1"))
		for text, want := range map[string]string{"search example.org": "no nameserver", "nameserver 192.0.2.53": "no search line"} {
			write(text)
			_, err := newClient(Config{DialContext: f.dial}, &system{resolvConf: path})
			assert.ErrorContains(t, err, want)
		}

		write("search example.org example.net\nnameserver 192.0.2.53\n")
		c, err := newClient(Config{DialContext: f.dial}, &system{resolvConf: path})
		require.NoError(t, err)
		defer c.Close()
		l := startBrowse(t, c)
		l.expect(t, 0, "added a [] [192.0.2.1]")
		write("")
		l.expect(t, time.Minute)
		write("nameserver 2001:db8::53\n")
		l.expect(t, time.Minute)
		assert.NotEmpty(t, f.seen(func(r *request) bool { return r.server == "[2001:db8::53]:53" }))
	})
}
