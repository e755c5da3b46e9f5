package host

import (
	"net/netip"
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
