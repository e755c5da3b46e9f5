//go:build interop && linux

package roles

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

// awaitLog waits until `discover -log` on h shows just these volumes for an instance.
func awaitLog(t *testing.T, h *lab.Host, instance string, volumes ...string) {
	t.Helper()
	discover := lab.Build(t, "examples/discover")
	lab.Eventually(t, "the log of "+instance+" to hold "+strings.Join(volumes, " "), func() bool {
		for lines := json.NewDecoder(strings.NewReader(h.Run(discover, "-json", "-log", "-timeout", "1s"))); lines.More(); {
			var r nvmeof.Report
			require.NoError(t, lines.Decode(&r))
			var got []string
			for _, e := range r.Entries {
				got = append(got, strings.TrimPrefix(string(e.NQN), nqn))
			}
			if slices.Sort(got); r.Event.Controller.Instance == instance && r.Entries != nil && slices.Equal(got, volumes) {
				return true
			}
		}
		return false
	})
}

func TestRestartsAndMoves(t *testing.T) {
	t.Parallel()
	array, central, host := lab.NewHost(t, "array"), lab.NewHost(t, "central"), lab.NewHost(t, "host")
	lab.NewSwitch(t, array.Link("eth0", "192.0.2.7/24"), central.Link("eth0", "192.0.2.1/24"), host.Link("eth0", "192.0.2.9/24"))
	central.Sh("echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6")
	state := filepath.Join(t.TempDir(), "cdc.db")
	startCDC := func() *lab.Process { return start(t, central, "cdc", "-name central -state", state) }
	startDDC := func(way, volume string, more ...string) *lab.Process {
		port := map[string]string{"push": "8010", "pull": "8011"}[way]
		return start(t, array, "ddc", "-name "+way+" -register "+way+" -port "+port+" -subsystem "+nqn+volume+"@192.0.2.7:4420", more...)
	}
	cdc, pusher, puller := startCDC(), startDDC("push", "vol1"), startDDC("pull", "vol2")
	awaitLog(t, host, "central", "vol1", "vol2")

	t.Log("the DDCs stop, and the CDC is killed and restarted: nothing leaves the log")
	require.Equal(t, []int{0, 0}, []int{pusher.Stop(), puller.Stop()})
	cdc.Kill()
	cdc = startCDC()
	awaitLog(t, host, "central", "vol1", "vol2")

	t.Log("the DDCs return with other volumes")
	pusher, puller = startDDC("push", "vol3", "-deregister"), startDDC("pull", "vol4", "-deregister")
	awaitLog(t, host, "central", "vol3", "vol4")

	t.Log("the CDC dies without a goodbye: the DDCs offer themselves to hosts again")
	cdc.Kill()
	watch := start(t, host, "discover", "-watch -json")
	sees(t, watch, `"added","instance":"push"`, `"added","instance":"pull"`)

	t.Log("it returns at another address, without its state")
	central.Sh("ip addr flush eth0; ip addr add 192.0.2.2/24 dev eth0; rm " + state)
	startCDC()
	sees(t, watch, `"removed","instance":"push"`, `"removed","instance":"pull"`)
	awaitLog(t, host, "central", "vol3", "vol4")

	require.Equal(t, []int{0, 0}, []int{pusher.Stop(), puller.Stop()})
	awaitLog(t, host, "central")
}

// Both machines have one id, so the two CDCs also have one NQN and host name.
func TestTwoCDCsAlertOfEachOther(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	first := start(t, a, "cdc", "-name central")
	first.Expect(`^advertising cdc "central"`)
	second := start(t, b, "cdc", "-name central")
	sees(t, first, `alert: another CDC added: "central (2)" on "eth0" at [192.0.2.2:8009`)
	sees(t, second, `advertising cdc "central (2)"`, `alert: another CDC added: "central" on "eth0" at [192.0.2.1:8009`)
	assert.NotContains(t, first.Stdout(), "192.0.2.1")
	assert.NotContains(t, second.Stdout(), "192.0.2.2")
}

func TestFabricStaysOnLoopback(t *testing.T) {
	t.Parallel()
	h, outside := lab.NewHost(t, "h"), lab.NewHost(t, "outside")
	h.Sh("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6") // which would chatter
	lab.Wire(h.Link("eth0", "192.0.2.1/24"), outside.Link("eth0", "192.0.2.2/24"))
	h.Route("default", "192.0.2.2")
	h.Sh("ip link set lo multicast on") // or Avahi would not use it
	stranger := peer.Service{Instance: "stranger", Type: base, Subtypes: []string{"_cdc", "_ddcpull"}, Port: 8009, TXT: []string{"p=tcp"}}
	peer.StartAvahi(t, h, peer.AvahiConfig{Links: []string{"lo"}}).Publish(stranger).Expect("Established")

	const sent = `awk '/eth0/ { print $11 }' /proc/net/dev`
	before := h.Sh(sent)
	out := h.Run("unshare", "--user", lab.Build(t, "examples/fabric")) // as nobody
	assert.Equal(t, before, h.Sh(sent))
	assert.Equal(t, 10, strings.Count(out, "\n"), out)
	assert.NotContains(t, out, "stranger")
}
