package host

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestViewAuthenticates(t *testing.T) {
	const unique = "nqn.2026-01.org.example:ddc"
	good := fabrics.Credentials{
		Host: fabrics.NewSecret(fabrics.SHA256), Controller: fabrics.NewSecret(fabrics.SHA256), Groups: []fabrics.DHGroup{fabrics.NullGroup},
	}
	forUnique := func(c fabrics.Credentials) fabrics.CredentialsFunc {
		return func(_ context.Context, a fabrics.Association) (fabrics.Credentials, error) {
			if a.Subsystem != unique {
				return fabrics.Credentials{}, nil
			}
			return c, nil
		}
	}
	simulate(t, func(t *testing.T, f *fabric) {
		f.serveAs(nvmetcp.ServerConfig{NQN: unique, Credentials: forUnique(good)}, ddcA, volume(vol1, "192.0.2.1:4420"))
		// This one refuses the unique name, and would serve the well-known one without proof.
		f.serve(ddcB, volume(vol2, "192.0.2.2:4420"))
		v := f.view(Config{Static: []Address{{Addr: at(ddcA), NQN: unique}, {Addr: at(ddcB), NQN: unique}}, Credentials: forUnique(good)})
		pass(time.Second)
		require.Equal(t, []string{vol1 + "@192.0.2.1:4420"}, names(v))
		require.True(t, v.Sources()[0].Proof.Mutual)
		require.ErrorIs(t, v.Sources()[1].Err, fabrics.ErrAuthentication)
	})
	simulate(t, func(t *testing.T, f *fabric) {
		f.serveAs(nvmetcp.ServerConfig{NQN: unique, Credentials: forUnique(good)}, ddcA, volume(vol1, "192.0.2.1:4420"))
		f.advertise(nvmeof.Controller{Instance: "a", NQN: unique}, ddcA)
		v := f.view(Config{Credentials: forUnique(fabrics.Credentials{Host: good.Controller})})
		pass(3 * time.Second)
		require.ErrorIs(t, v.Sources()[0].Err, fabrics.ErrAuthentication)
		dials, reconfirmed := f.counts(ddcA)
		require.Equal(t, 1, dials, "a wrong secret is not tried again at once")
		require.Zero(t, reconfirmed)
	})
}

func TestViewSecuresRDMAThroughKernel(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		secret := fabrics.NewSecret(fabrics.SHA256)
		f.advertise(nvmeof.Controller{Instance: "array", Transport: fabrics.RoCE}, "192.0.2.1:4420")
		f.view(Config{Credentials: func(context.Context, fabrics.Association) (fabrics.Credentials, error) {
			return fabrics.Credentials{Host: secret}, nil
		}})
		pass(time.Second)
		require.Contains(t, f.kernel.writes()[0], "dhchap_secret="+secret.Reveal())
	})
}
