package host

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestStrings(t *testing.T) {
	addr := netip.MustParseAddrPort("192.0.2.7:8009")
	assert.Equal(t, "static controller", Source{Origin: Static}.String())
	assert.Equal(t, `"a\x1b[2J" at 192.0.2.7:8009 (withdrawn)`, Source{Origin: Advertised, Instance: "a\x1b[2J", Addr: addr, Withdrawn: true}.String())

	c := Connection{Path: Path{Entry: fabrics.Entry{NQN: "vol1", Transport: fabrics.TCP, Addr: addr}}, Controller: "nvme3", Adopted: true}
	assert.Equal(t, c.Path.String()+": nvme3 reconnecting adopted unlisted", c.String())
	c.Live, c.Listed, c.Adopted, c.Devices = true, true, false, []string{"/dev/nvme3n1"}
	assert.Equal(t, c.Path.String()+": nvme3 live /dev/nvme3n1", c.String())
}

func TestJSON(t *testing.T) {
	p := Path{Entry: volume("vol1", port1), Link: "eth1", Sources: []Source{{Origin: Referred}}}
	text, err := json.Marshal(map[PathID]Path{p.ID(): p})
	assert.NoError(t, err)
	assert.Contains(t, string(text), `{"\"vol1\" over tcp at 192.0.2.1:4420 on \"eth1\"":{`)
	assert.Contains(t, string(text), `"Origin":"referred"`)
}

func TestSecretsDoNotShow(t *testing.T) {
	o := Options{HostSecret: "DHHC-1:00:hunter2:"}
	text, err := json.Marshal(o)
	assert.NoError(t, err)
	var logged strings.Builder
	slog.New(slog.NewTextHandler(&logged, nil)).Info("", "options", o, "key", o.HostSecret)
	for _, shown := range []string{string(text), logged.String(), fmt.Sprintf("%v %+v %#v %s %q", o, o, o, o.HostSecret, o.HostSecret)} {
		assert.NotContains(t, shown, "hunter2")
		assert.Contains(t, shown, "[secret]")
	}
	assert.NoError(t, o.Validate())
	assert.NoError(t, json.Unmarshal(text, &o))
	assert.ErrorIs(t, o.Validate(), fabrics.ErrInvalid, "what was shown is no key")
}
