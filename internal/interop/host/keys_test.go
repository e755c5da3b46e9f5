//go:build interop && linux

package host_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

// Debian's 6.1 has no authentication or TLS, and its 6.12 no concatenation.
func testMissingFeatures(t *testing.T, r *rig) {
	v, secret := r.volume("plain", tcpPort), fabrics.NewSecret(fabrics.SHA256)
	lookUp := func(context.Context, fabrics.Association) (fabrics.Credentials, error) {
		return fabrics.Credentials{Host: secret}, nil
	}
	cases := map[string]host.Options{"concatenation": {Concat: true, Credentials: lookUp}}
	if attr("/proc/sys/kernel/osrelease")[:4] == "6.1." {
		cases = map[string]host.Options{"in-band authentication": {Credentials: lookUp}, "TLS": {TLS: true}}
	}
	for want, o := range cases {
		cfg := v.at(livePortal)
		cfg.Options = o
		_, err := host.Attach(t.Context(), cfg)
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, want)
	}
	require.NotContains(t, r.Run("busybox", "dmesg"), secret.Reveal())
}

func testSecrets(t *testing.T, r *rig) {
	c := fabrics.Credentials{Host: fabrics.NewSecret(fabrics.SHA256), Controller: fabrics.NewSecret(fabrics.SHA256)}
	require.NoError(t, r.target.SetCredentials(me.NQN, c))
	t.Cleanup(func() { require.NoError(t, r.target.RemoveCredentials(me.NQN)) })
	v := r.volumeFor([]fabrics.NQN{me.NQN}, "ok-keyed", tcpPort)
	cfg := v.at(livePortal)
	_, err := host.Attach(t.Context(), cfg)
	require.ErrorIs(t, err, fabrics.ErrNoSecret)

	// The wrong secret goes to our CDC. The kernel's target may disconnect before it has sent
	// Failure1, and then the kernel's host connects nothing for a minute.
	keyedControllers(t, func(context.Context, fabrics.Association) (fabrics.Credentials, error) { return c, nil }, nil)
	wrong := v.at(netip.AddrPortFrom(guestIP, keyedCDC).String())
	wrong.NQN, wrong.Options.HostSecret = fabrics.NQN(fmt.Sprint(prefix, keyedCDC)), host.Secret(fabrics.NewSecret(fabrics.SHA256).Reveal())
	_, err = host.Attach(t.Context(), wrong)
	require.ErrorIs(t, err, fabrics.ErrAuthentication)
	require.ErrorContains(t, err, "secret")

	cfg.Options.HostSecret, cfg.Options.ControllerSecret = host.Secret(c.Host.Reveal()+"\n"), host.Secret(c.Controller.Reveal()+"\n")
	cfg.Options.KeepAlive = time.Hour // The kernel's target refuses a Keep Alive during re-authentication.
	v.attach(cfg)

	file, dir := lab.WriteFile(t, "secret", c.Host.Reveal()+"\n"), controllers(v.nqn)[0]
	p := r.startHost("-no-mdns", "-static", livePortal, "-secret", file)
	p.Expect(v.line("connection added", "adopted"))
	c.Host = fabrics.NewSecret(fabrics.SHA256)
	require.NoError(t, r.target.SetCredentials(me.NQN, c))
	require.NoError(t, os.Rename(lab.WriteFile(t, "new", c.Host.Reveal()), file))
	lab.Eventually(t, "the new secret", func() bool { return attr(dir, "dhchap_secret") == c.Host.Reveal() })
	require.Zero(t, p.Stop())
	lab.Eventually(t, "the kernel to prove it", func() bool {
		_, since, _ := strings.Cut(r.Run("busybox", "dmesg"), "re-authenticating controller")
		workers, _ := filepath.Glob("/proc/[0-9]*/comm") // A busy one has "+" before its queue's name.
		return strings.Contains(since, "qid 0: authenticated") &&
			!slices.ContainsFunc(workers, func(file string) bool { return strings.Contains(attr(file), "+nvme-") })
	})
	v.await("tcp")
}

const tlsPort, tlsPortal = 4, "192.0.2.1:4422"

// serveTLS gives the target a port with TLS, and returns the system that has nvme-cli 2.13.
func (r *rig) serveTLS() *lab.Host {
	debian := r.startTlshd()
	require.NoError(r.t, r.target.AddPort(nvmet.Port{ID: tlsPort, Transport: fabrics.TCP, Addr: netip.MustParseAddrPort(tlsPortal), Security: fabrics.TLS13}))
	r.t.Cleanup(func() { require.NoError(r.t, r.target.RemovePort(tlsPort)) })
	return debian
}

// The host and the target share one keyring, and so the key that the host puts there.
func testTLS(t *testing.T, r *rig) {
	r.serveTLS()
	v := r.volume("secure", tlsPort)
	cfg := v.at(tlsPortal)
	cfg.Options.TLS = true
	_, err := host.Attach(t.Context(), cfg)
	require.ErrorIs(t, err, fabrics.ErrNoSecret)

	psk, err := fabrics.NewTLSKey(fabrics.SHA256).Derive(me.NQN, v.nqn, fabrics.Derivation{})
	require.NoError(t, err)
	cfg.Options = host.Options{IOQueues: 1, TLSKeys: func(context.Context, fabrics.Association) ([]fabrics.PSK, error) { return []fabrics.PSK{psk}, nil }}
	lab.Eventually(t, "tlshd to be ready", func() bool {
		_, err := host.Attach(t.Context(), cfg)
		t.Log("attaching with TLS:", err)
		return err == nil
	})
	var serials [2]string
	for i := range serials {
		require.NoError(t, v.roundTrip(v.attach(cfg).Device, 0))
		serials[i] = attr(controllers(v.nqn)[0], "tls_key")
		require.True(t, v.attach(cfg).Paths[0].Adopted)
		v.disconnect()
	}
	require.NotEmpty(t, serials[0])
	require.Equal(t, serials[0], serials[1], "the key is not displaced")
}
