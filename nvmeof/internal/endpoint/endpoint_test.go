package endpoint

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// A CDC files a DDC's entries under its NQN. With another one after an upgrade,
// the DDC could no longer remove them.
func TestDefaultNamesAreFixed(t *testing.T) {
	machine := identity.Hostname()
	machine = machine[:min(len(machine), 50)]
	for _, tt := range []struct {
		given                     nvmeof.Controller
		role, transport, instance string
	}{
		{nvmeof.Controller{Role: fabrics.CDC}, "cdc", "tcp", machine + "-cdc"},
		{nvmeof.Controller{Role: fabrics.DDC, Port: 8010}, "ddc", "tcp", machine + "-ddc-8010"},
		{nvmeof.Controller{Role: fabrics.DDC, Transport: fabrics.RoCE, Instance: "Port 1"}, "ddc", "roce", "Port 1"},
	} {
		nqn, err := Complete(system.Local, &tt.given, nil)
		require.NoError(t, err)
		assert.Equal(t, tt.instance, tt.given.Instance)
		assert.Equal(t, fabrics.DeriveUUID(identity.Machine(), tt.role, tt.transport, tt.instance).NQN(), nqn)
	}
}
