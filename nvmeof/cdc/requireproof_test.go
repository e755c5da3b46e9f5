package cdc_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func TestRequireProof(t *testing.T) {
	secret := fabrics.NewSecret(fabrics.SHA256)
	secrets := fabrics.CredentialsFunc(func(_ context.Context, a fabrics.Association) (c fabrics.Credentials, _ error) {
		if a.Host == prefix+"known" {
			c.Host, c.Groups = secret, []fabrics.DHGroup{fabrics.NullGroup}
		}
		return c, nil
	})
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{
			Credentials: secrets.AdmitUnknown(), RequireProof: true, Zoning: true,
			AllowZoneGroup: func(_ context.Context, _ nvmetcp.Peer, g zoning.Group) error {
				if g.ID.Name == "refused" {
					return nvmetcp.ErrDenied
				}
				return nil
			},
		})
		group := func(name string) zoning.Group { return zoning.Group{ID: zoning.GroupID{Name: name}} }

		unknown := f.connect("unknown")
		_, err := unknown.ReadLog(f.Context(), nvmetcp.LogOptions{})
		assert.NoError(f, err)
		assert.ErrorIs(f, f.send(unknown, nvmetcp.Register, "red"), nvmetcp.ErrDenied)
		assert.ErrorIs(f, unknown.AddZoneGroup(f.Context(), group("g")), nvmetcp.ErrDenied)

		known, err := nvmetcp.Dial(f.Context(), cdcAddr, nvmetcp.ClientConfig{
			Host: fabrics.HostFor(prefix + "known"), Credentials: secrets, DialContext: f.net.Dialer("192.0.2.9"),
		})
		require.NoError(f, err)
		defer known.Close()
		assert.NoError(f, f.send(known, nvmetcp.Register, "red"))
		assert.NoError(f, known.AddZoneGroup(f.Context(), group("g")))
		assert.ErrorIs(f, known.AddZoneGroup(f.Context(), group("refused")), nvmetcp.ErrDenied)
	})
}
