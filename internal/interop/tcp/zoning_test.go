//go:build interop && linux

package tcp

import (
	"net"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// testZonedHost checks that nvme-cli sees only its zone.
func testZonedHost(t *testing.T) {
	l, addr := listen(t)
	c, err := cdc.Start(t.Context(), cdc.Config{Listeners: []net.Listener{l}, Zoning: true, OwnEntry: true})
	require.NoError(t, err)
	defer c.Close()
	all, registrant := volumes(3), dial(t, addr, nvmetcp.ClientConfig{Role: fabrics.DDC})
	require.NoError(t, registrant.Register(t.Context(), nvmetcp.Registration{Entries: all}))
	discover(t, addr, nil)

	require.NoError(t, registrant.AddZoneGroup(t.Context(), zoning.Group{ID: zoning.GroupID{Name: "exports"}, Zones: []zoning.Zone{
		{Name: "ours", Hosts: []zoning.Member{{NQN: linuxHost.NQN, Addr: localhost}}, Subsystems: []zoning.Member{{NQN: all[1].NQN}}},
		{Name: "theirs", Hosts: []zoning.Member{{NQN: fabrics.NewNQN()}}, Subsystems: []zoning.Member{{NQN: all[2].NQN}}},
	}}))
	discover(t, addr, all[1:2])
}
