package nvmeof_test

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestReportJSON(t *testing.T) {
	const head = `{"event":"added","instance":"port1-SN42-Array","role":"ddc","pull":false,"transport":"tcp","nqn":"nqn.2014-08.org.nvmexpress.discovery","addrs":["192.0.2.7:8009","[fe80::7%eth1]:8009"],"interface":"eth1"`
	ev := nvmeof.Event{Kind: dnssd.Added, Link: "eth1", Controller: nvmeof.Controller{
		Instance: "port1-SN42-Array", Role: fabrics.DDC, Transport: fabrics.TCP, NQN: fabrics.DiscoveryNQN, Port: 8009,
		Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.7"), netip.MustParseAddr("fe80::7%eth1")},
	}}
	vol := fabrics.Entry{NQN: "nqn.2026-01.org.example:vol1", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
	referral := vol
	referral.Kind = fabrics.Referral
	for tail, entries := range map[string][]fabrics.Entry{
		`}`:              nil,
		`,"entries":[]}`: {},
		`,"entries":[{"nqn":"nqn.2026-01.org.example:vol1","transport":"tcp","addr":"192.0.2.7:4420"}]}`:                   {vol},
		`,"entries":[{"nqn":"nqn.2026-01.org.example:vol1","transport":"tcp","addr":"192.0.2.7:4420","kind":"referral"}]}`: {referral},
	} {
		r := nvmeof.Report{Event: ev, Entries: entries}
		line, err := json.Marshal(r)
		require.NoError(t, err)
		assert.Equal(t, head+tail, string(line))
		var back nvmeof.Report
		require.NoError(t, json.Unmarshal(line, &back))
		assert.Equal(t, r, back)
	}
}

func TestReportRefusesAnEntryWithoutATransport(t *testing.T) {
	_, err := json.Marshal(nvmeof.Report{Entries: []fabrics.Entry{{NQN: "nqn.2026-01.org.example:vol1"}}})
	assert.ErrorIs(t, err, fabrics.ErrInvalid)
}

func TestReportIsSafeForATerminal(t *testing.T) {
	const instance = "é\x1b[2J\x7f\u009b\u202e\U000e0001\n"
	line, err := json.Marshal(nvmeof.Report{Event: nvmeof.Event{Kind: dnssd.Removed, Controller: nvmeof.Controller{Instance: instance}}})
	require.NoError(t, err)
	assert.Contains(t, string(line), `"é\u001b[2J\u007f\u009b\u202e\udb40\udc01\n"`)
	var back nvmeof.Report
	require.NoError(t, json.Unmarshal(line, &back))
	assert.Equal(t, instance, back.Event.Controller.Instance)
}

func TestUnmarshalReport(t *testing.T) {
	for line, want := range map[string]string{
		`{"instance":"a","addrs":["192.0.2.7:8009"],"added later":1}`:  "added a ddc tcp",
		`{"instance":"a","event":"removed"}`:                           "removed a ddc tcp",
		`{"addrs":["192.0.2.7:8009"]}`:                                 `the report has no "instance"`,
		`{"instance":"b"}`:                                             `the report of "b" has no "addrs"`,
		`{"instance":"b","addrs":["192.0.2.7:8009","192.0.2.8:8010"]}`: "the same port",
		`{"instance":"b","addrs":[""]}`:                                "the same port",
		`{"instance":"b","addrs":["192.0.2.7:8009"],"transport":"fc"}`: `invalid transport "fc"`,
		`{"instance":"b","addrs":["192.0.2.7:8009"],"nqn":"\u001b"}`:   "invalid NQN",
	} {
		var r nvmeof.Report
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			assert.ErrorContains(t, err, want, line)
			continue
		}
		c := r.Event.Controller
		assert.Equal(t, want, strings.Join([]string{r.Event.Kind.String(), c.Instance, c.Role.String(), c.Transport.String()}, " "), line)
	}
}
