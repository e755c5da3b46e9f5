package nvmecli

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

const (
	me     = "nqn.2026-01.org.example:host"
	vol    = "nqn.2026-01.org.example:vol"
	secret = "DHHC-1:02:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vcSEgBQ==:"
)

type result struct {
	view     host.Config
	connect  host.ConnectConfig
	problems []error
}

// configure takes pairs of a file's name and text.
func configure(t *testing.T, files ...string) (r result, err error) {
	dir := t.TempDir()
	files = append([]string{"hostnqn", me}, files...)
	for i := 0; i < len(files); i += 2 {
		require.NoError(t, os.WriteFile(filepath.Join(dir, files[i]), []byte(files[i+1]), 0o600))
	}
	r.connect.Allow = host.AllowNQNs("*")
	r.problems, err = Configure(dir, &r.view, &r.connect)
	require.NotContains(t, fmt.Sprint(r.problems, err), "AAECAw")
	return r, err
}

// path is vol at 192.0.2.1:4420, as the first static controller lists it.
func (r result) path() host.Path {
	root := r.view.Static[0]
	return host.Path{
		Entry:   fabrics.Entry{NQN: vol, Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.1:4420")},
		Sources: []host.Source{{Origin: host.Static, Transport: root.Transport, Root: root}},
	}
}

func TestEverySpellingOfALine(t *testing.T) {
	for _, text := range []string{
		"--transport=tcp --traddr=192.0.2.1 --trsvcid=8009 --host-iface=eth0 --ctrl-loss-tmo=30 --hdr-digest --data-digest --dhchap-secret=" + secret,
		"# a comment\n\n-t tcp -a 192.0.2.1 -f eth0 -l 30 -g -G -p -S " + secret + " # another\n",
		"\ufeff  \t-ttcp\t-a=192.0.2.1  -feth0 -gGl30 -w none -S" + secret + "\r\n\r\n",
		"--Transport = TCP -traddr \"192.0.2.1\" --host_iface='eth0' --ctrl-loss 0x1e --hdr --data -q " + me + " --dhchap-secret\u00a0" + secret,
	} {
		r, err := configure(t, "discovery.conf", text)
		require.NoError(t, err)
		require.Empty(t, r.problems, text)
		require.Equal(t, []host.Address{{Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.1:8009"), NQN: fabrics.DiscoveryNQN, Link: "eth0"}}, r.view.Static)
		p := r.path()
		require.Equal(t, host.Options{LossTimeout: 30 * time.Second, HeaderDigest: true, DataDigest: true, HostSecret: secret}, r.connect.Options(p))
		c, err := r.view.Credentials(t.Context(), fabrics.Association{Remote: r.view.Static[0].Addr})
		require.NoError(t, err)
		require.Equal(t, secret, c.Host.Reveal())

		require.True(t, r.connect.Allow(p))
		p.Entry.Transport = fabrics.RoCE
		require.False(t, r.connect.Allow(p))
		p.Sources[0].Root = host.Address{}
		require.True(t, r.connect.Allow(p), "the files have no say over an advertised controller")
		require.Zero(t, r.connect.Options(p))
	}
}

func TestNothingIsDroppedInSilence(t *testing.T) {
	const good = "-t tcp -a 192.0.2.1 "
	for line, want := range map[string]string{
		good + "--tos 4":        `"tos" is not honored`,
		good + "-D":             `"duplicate-connect" is not honored`,
		good + "-l 0":           "taken as 1",
		good + "-q nqn.other":   "one identity",
		good + "--tsl":          `skipped: invalid option "--tsl"`,
		good + "--host x":       "skipped: invalid option \"--host\": it is unknown or ambiguous",
		good + "-Q 8":           "skipped: invalid queue size",
		good + "-s":             "skipped: invalid option --trsvcid: it needs a value",
		good + secret:           "skipped: invalid word 5",
		good + "--" + secret:    "skipped: invalid option",
		good + "-i " + secret:   "skipped: invalid nr-io-queues",
		good + "--keyring mine": "skipped: invalid keyring",
		good + "-S " + secret[:11] + "B" + secret[12:]: "skipped: dhchap-secret: invalid checksum",
		"-t fc -a nn-0x1:pn-0x2":                       "skipped: invalid transport",
		"-t tcp -a 192.0.2.1:8009":                     "skipped: invalid traddr",
		"-t tcp -a 0.0.0.0":                            "skipped: invalid",
		"-t rdma -a 192.0.2.1 -f eth0":                 "skipped: invalid host-iface",
		"-a 192.0.2.1":                                 "skipped: invalid entry",
	} {
		r, err := configure(t, "discovery.conf", "-t rdma -a array.example\n"+line)
		require.NoError(t, err)
		require.Len(t, r.problems, 1, line)
		require.ErrorContains(t, r.problems[0], "discovery.conf, line 2: ")
		require.ErrorContains(t, r.problems[0], want)
		require.Equal(t, "array.example:4420", r.view.Static[0].Name)
		require.Equal(t, strings.HasPrefix(want, "skipped"), len(r.view.Static) == 1, line)
	}
}

func TestJSON(t *testing.T) {
	id, other := fabrics.NewUUID(), fabrics.NewSecret(fabrics.SHA256).Reveal()
	r, err := configure(t, "discovery.conf", "-t tcp -a 192.0.2.1 -s 4420 -k 7 -i 2", "config.json", fmt.Sprintf("\ufeff"+`[
	{"hostnqn": "nqn.first", "hostid": "%v", "dhchap_key": %q, "hostsymname": "db", "subsystems": [
		{"nqn": %q, "ports": [
			{"transport": "tcp", "traddr": "192.0.2.1", "trsvcid": 4420, "nr_io_queues": "4", "tos": -1, "duplicate_connect": false,
			 "dhchap_key": %[4]q, "dhchap_ctrl_key": %[4]q, "ctrl_loss_tmo": -1, "host_traddr": null},
			{"transport": "tcp", "traddr": "192.0.2.2", "queue_size": 64}]}]},
	{"hostnqn": "nqn.second"}]`, id, secret, vol, other))
	require.NoError(t, err)
	require.Len(t, r.problems, 3)
	require.ErrorContains(t, r.problems[0], `host 1: "hostsymname"`)
	require.ErrorContains(t, r.problems[1], "port 1: its dhchap-secret is not used")
	require.ErrorContains(t, r.problems[2], "host 2: skipped")
	require.Equal(t, fabrics.Host{NQN: "nqn.first", ID: id}, r.view.Host)
	require.Len(t, r.view.Static, 2)
	require.Equal(t, "192.0.2.2:8009", r.view.Static[1].Addr.String())
	p := r.path()
	require.Equal(t, host.Options{IOQueues: 4, KeepAlive: 7 * time.Second, HostSecret: secret, ControllerSecret: host.Secret(other)}, r.connect.Options(p))
	p.Entry.NQN += "2"
	require.Equal(t, host.Options{IOQueues: 2, KeepAlive: 7 * time.Second, HostSecret: secret}, r.connect.Options(p))

	for text, want := range map[string]string{
		"[\n{},\n]":                         "line 3",
		`{"hostnqn": "x"}`:                  "array of hosts",
		`[{"hostnqn": "x", "hostid": "y"}]`: "hostid",
		strings.Repeat(" ", maxSize+1):      "4 MiB",
	} {
		r, err := configure(t, "config.json", text)
		require.ErrorIs(t, err, fabrics.ErrInvalid)
		require.ErrorContains(t, err, want)
		require.Zero(t, r.view.Host)
	}
}

func TestTLSKeys(t *testing.T) {
	configured, a := fabrics.NewTLSKey(fabrics.SHA256), fabrics.Association{Host: me, Subsystem: vol}
	psk, err := configured.Derive(me, vol, fabrics.Derivation{})
	require.NoError(t, err)
	port := func(members string) string {
		return fmt.Sprintf(`[{"hostnqn": %q, "subsystems": [{"nqn": %q, "ports": [{"transport": "tcp", "traddr": "192.0.2.1"%s}]}]}]`, me, vol, members)
	}
	file := fmt.Sprintf("%v %s\r\n", psk.Identity, psk.Key.Reveal())
	for _, files := range [][]string{
		{"config.json", port(`, "tls": true`), "tls-keys", file},
		{"config.json", port(fmt.Sprintf(`, "tls_key": %q`, configured.Reveal())), "tls-keys", ""},
		{"config.json", port(fmt.Sprintf(`, "tls_key": %q, "tls_key_identity": "%v", "keyring": ".nvme"`, psk.Key.Reveal(), psk.Identity))},
	} {
		r, err := configure(t, files...)
		require.NoError(t, err)
		require.Empty(t, r.problems)
		o := r.connect.Options(r.path())
		require.True(t, o.TLS)
		keys, err := o.TLSKeys(t.Context(), a)
		require.NoError(t, err)
		require.True(t, len(keys) == 1 && keys[0] == psk)
	}

	r, err := configure(t, "config.json", port(""), "tls-keys", file, "discovery.conf", "-t tcp -a 192.0.2.2 --tls")
	require.NoError(t, err)
	p := r.path()
	require.Zero(t, r.connect.Options(p), "a key alone does not ask for TLS")
	p.Entry.SecureChannel = fabrics.SecureRequired
	require.NotNil(t, r.connect.Options(p).TLSKeys)
	if tlspsk.Check() != nil {
		require.Len(t, r.view.Static, 1, "a controller that needs TLS is not reached in the clear")
		require.ErrorContains(t, r.problems[0], "openssl")
	} else {
		_, err := r.view.TLSKeys(t.Context(), fabrics.Association{Host: me, Subsystem: fabrics.DiscoveryNQN, Remote: r.view.Static[1].Addr})
		require.ErrorIs(t, err, fabrics.ErrNoSecret)
	}
}

// FuzzFiles holds that whatever is accepted can be given to the kernel.
func FuzzFiles(f *testing.F) {
	f.Add("-t tcp -a 192.0.2.1 -gGl30 --tls_key=7 -", `[{"hostnqn":"h","subsystems":[{"nqn":"s","ports":[{"transport":"tcp","traddr":"a"},null]}]}]`)
	f.Fuzz(func(t *testing.T, conf, json string) {
		var s site
		_ = s.readJSON("config.json", json)
		s.readConf("discovery.conf", conf)
		for _, e := range s.entries {
			require.NoError(t, e.applyTo(host.Options{}).Validate())
		}
	})
}

func TestPortTurnsOffTheTimeoutsOfALine(t *testing.T) {
	r, err := configure(t, "discovery.conf", "-t tcp -a 192.0.2.1 -s 4420 -l 30 --fast-io-fail-tmo 5", "config.json", fmt.Sprintf(`[{"hostnqn": %q,
		"subsystems": [{"nqn": %q, "ports": [{"transport": "tcp", "traddr": "192.0.2.1", "ctrl_loss_tmo": -1, "fast_io_fail_tmo": -1}]}]}]`, me, vol))
	require.NoError(t, err)
	require.Zero(t, r.connect.Options(r.path()))
}
