package nvmet

import (
	"bytes"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func credentials(h fabrics.Hash, g fabrics.DHGroup) fabrics.Credentials {
	return fabrics.Credentials{Host: fabrics.NewSecret(h), Controller: fabrics.NewSecret(h), Hashes: []fabrics.Hash{h}, Groups: []fabrics.DHGroup{g}}
}

func TestOthersKeysAreLeftAlone(t *testing.T) {
	for attr, value := range map[string]string{
		attrHostKey: fabrics.NewSecret(0).Reveal(), attrControllerKey: fabrics.NewSecret(0).Reveal(), attrHash: "hmac(sha512)", attrGroup: "ffdhe2048",
	} {
		m, target := newModel(t, false)
		require.NoError(t, target.AddSubsystem(subsystem(vol1, hostA)))
		require.NoError(t, m.write(path.Join(hostDir(hostA), attr), value))
		require.NoError(t, target.RemoveHost(vol1, hostA))
		require.NoError(t, target.AddHost(vol1, hostA))
		require.NoError(t, target.RemoveSubsystem(vol1))
		refused(t, m, ErrNotOwned, attr, func() error { return target.RemoveCredentials(hostA) })
		refused(t, m, ErrNotOwned, attr, func() error { return target.SetCredentials(hostA, credentials(1, 1)) })
		require.Equal(t, value, m.get(hostDir(hostA), attr))
	}
}

func TestCredentials(t *testing.T) {
	m, _ := newModel(t, false)
	var log bytes.Buffer
	cfg := Config{StateFile: filepath.Join(t.TempDir(), "state"), Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))}
	target, err := open(m, cfg)
	require.NoError(t, err)
	empty := m.snapshot()
	_, err = target.Credentials(hostA)
	require.ErrorIs(t, err, fs.ErrNotExist)

	first := credentials(fabrics.SHA384, fabrics.FFDHE4096)
	require.NoError(t, target.SetCredentials(hostA, first))
	require.NoError(t, target.AddSubsystem(subsystem(vol1, hostA)))
	require.NoError(t, target.RemoveHost(vol1, hostA))
	require.NoError(t, target.AddHost(vol1, hostA))
	got, err := target.Credentials(hostA)
	require.NoError(t, err)
	require.Equal(t, first, got)

	// The next run rotates them, and a failure at any step changes nothing.
	target, err = open(m, cfg)
	require.NoError(t, err)
	second, before := fabrics.Credentials{Host: fabrics.NewSecret(0)}, m.snapshot()
	for m.failAt = 1; m.failAt <= len(hostDefaults); m.failAt++ {
		m.steps = nil
		err := target.SetCredentials(hostA, second)
		require.ErrorIs(t, err, syscall.EIO)
		log.WriteString(err.Error())
		require.Equal(t, before, m.snapshot())
	}
	m.failAt = 0
	require.NoError(t, target.SetCredentials(hostA, second))
	got, err = target.Credentials(hostA)
	require.NoError(t, err)
	second.Hashes, second.Groups = []fabrics.Hash{fabrics.SHA256}, []fabrics.DHGroup{fabrics.NullGroup}
	require.Equal(t, second, got)
	state, err := os.ReadFile(cfg.StateFile)
	require.NoError(t, err)
	require.NotContains(t, log.String()+string(state), "DHHC")

	require.ErrorIs(t, target.RemoveCredentials(hostA), syscall.EBUSY)
	require.NoError(t, target.RemoveSubsystem(vol1))
	require.NoError(t, target.RemoveCredentials(hostA))
	require.Equal(t, empty, m.snapshot())
	require.Empty(t, target.made.digests)
}

func TestSecurityThatTheKernelLacks(t *testing.T) {
	m, target := newModel(t, false)
	m.noAuth = true
	before := m.snapshot()
	require.ErrorIs(t, target.SetCredentials(hostA, credentials(1, 0)), errors.ErrUnsupported)
	refused(t, m, fabrics.ErrInvalid, "needs Host", func() error { return target.SetCredentials(hostA, fabrics.Credentials{}) })
	p := port(1, fabrics.TCP, "192.0.2.1:4420")
	p.SecureChannel = fabrics.SecureRequired
	refused(t, m, fabrics.ErrInvalid, "with TLS", func() error { return target.AddPort(p) })
	p.Security = fabrics.TLS13
	require.ErrorIs(t, target.AddPort(p), errors.ErrUnsupported)
	p.Transport = fabrics.RoCE
	refused(t, m, fabrics.ErrInvalid, "over TCP", func() error { return target.AddPort(p) })
	require.Equal(t, before, m.snapshot())
}
