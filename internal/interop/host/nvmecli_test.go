//go:build interop && linux

package host_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func hostWithTLS(t *testing.T) string { return lab.Build(t, "examples/host", "-tags=openssl") }

// For each sample, "host -config" makes the connections that nvme-cli 2.13 makes.
func testConnectAll(t *testing.T, r *rig) {
	cli := r.serveTLS()
	volumes := []volume{r.volume("ok-a", tcpPort, rocePort), r.volume("ok-b", tcpPort), r.volume("ok-c", tlsPort)}
	var keys string
	for _, nqn := range []fabrics.NQN{fabrics.DiscoveryNQN, volumes[2].nqn} {
		psk, err := fabrics.NewTLSKey(fabrics.SHA256).Derive(me.NQN, nqn, fabrics.Derivation{})
		require.NoError(t, err)
		keys += fmt.Sprintf("%v %s\n", psk.Identity, psk.Key.Reveal())
	}
	settings := func() (all []string) {
		for _, v := range volumes {
			for _, dir := range controllers(v.nqn) {
				var values []string
				for _, file := range strings.Fields("subsysnqn state transport address hostnqn hostid queue_count sqsize kato reconnect_delay fast_io_fail_tmo dhchap_secret tls_key") {
					values = append(values, attr(dir, file))
				}
				all = append(all, strings.Join(values, " "))
			}
		}
		slices.Sort(all)
		return all
	}
	disconnect := func() {
		for _, v := range volumes {
			v.disconnect()
		}
	}
	for _, sample := range []struct {
		file, text  string
		connections int
	}{
		{"discovery.conf", "# the array\n\n--transport=tcp --traddr=192.0.2.1 --trsvcid=4420 --host-iface=d0 --nr-io-queues=1 --queue-size=32\n", 2},
		{"discovery.conf", "-t tcp -a 127.0.0.1 -s 4420 -w 127.0.0.2 -k 20 -c 3 -g -G\n-t rdma -a 192.0.2.1 -i 1 -Q 16\n", 3},
		{"config.json", fmt.Sprintf(`[{"hostnqn": %q, "hostid": "%v", "dhchap_key": %q, "subsystems": [{"nqn": %q, "ports": [
			{"transport": "tcp", "traddr": "192.0.2.1", "trsvcid": "4420", "nr_io_queues": 1, "keep_alive_tmo": 15, "fast_io_fail_tmo": 9}]}]}]`,
			me.NQN, me.ID, fabrics.NewSecret(fabrics.NoHash).Reveal(), volumes[0].nqn), 2},
		{"discovery.conf", "-t tcp -a 192.0.2.1 -s 4422 -i 1 --tls\n", 1},
	} {
		dir := t.TempDir()
		for file, text := range map[string]string{"hostnqn": string(me.NQN) + "\n", "hostid": me.ID.String() + "\n", "tls-keys": keys, sample.file: sample.text} {
			require.NoError(t, os.WriteFile(filepath.Join(dir, file), []byte(text), 0o600))
		}
		// The import is what a udev rule of nvme-cli does when the module is loaded.
		out := cli.Run("sh", "-ec", `exec 2>&1; rm -rf /etc/nvme; cp -r "$1" /etc/nvme
			nvme tls-key --import --keyfile /etc/nvme/tls-keys; nvme connect-all --no-nbft`, "sh", dir)
		want := settings()
		require.Len(t, want, sample.connections, out)
		disconnect()

		p := r.Start(hostWithTLS(t), "-no-mdns", "-allow", "*", "-config", dir)
		for range want {
			p.Expect("^connection added")
		}
		require.Zero(t, p.Stop())
		require.Equal(t, want, settings(), sample.text)
		disconnect()
	}
}
