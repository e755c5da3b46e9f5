//go:build interop && linux

package target

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
)

func secretOptions(host, controller fabrics.Secret) (options []string) {
	if !host.IsZero() {
		options = append(options, "dhchap_secret="+host.Reveal())
	}
	if !controller.IsZero() {
		options = append(options, "dhchap_ctrl_secret="+controller.Reveal())
	}
	return options
}

// refusal returns the kernel's error for a connection that must fail.
func refusal(t *testing.T, nqn fabrics.NQN, options ...string) error {
	f, err := os.OpenFile("/dev/nvme-fabrics", os.O_RDWR, 0)
	require.NoError(t, err)
	defer f.Close()
	_, err = fmt.Fprintf(f, "transport=rdma,traddr=%s,nqn=%s,hostnqn=%s,hostid=%v,keep_alive_tmo=60,%s",
		targetIP, nqn, hostNQN, fabrics.HostFor(hostNQN).ID, strings.Join(options, ","))
	require.Error(t, err)
	return err
}

// testAuthentication has the kernel's host meet the example, with secrets that
// nvme-cli made.
func (e examples) testAuthentication(t *testing.T) {
	lab.Modprobe(t, "dh_generic")
	h := lab.Self(t)
	generate := func(hash string) fabrics.Secret {
		s, err := fabrics.ParseSecret(h.Run("nvme", "gen-dhchap-key", "--hmac", hash, "--nqn", string(hostNQN)))
		require.NoError(t, err)
		return s
	}
	var none fabrics.Secret
	host, controller, wrong := generate("1"), generate("3"), fabrics.NewSecret(fabrics.SHA384)
	line := func(host fabrics.Secret) string {
		return fmt.Sprintln(hostNQN, host.Reveal(), controller.Reveal())
	}
	want, secrets := random(5, 64<<10), lab.WriteFile(t, "secrets", line(host))
	p := e.serve(t, "-file", lab.WriteFile(t, "disk", string(want)), "-secrets", secrets)

	assert.ErrorIs(t, refusal(t, subsystemNQN), syscall.ENOKEY)
	assert.ErrorIs(t, refusal(t, fabrics.DiscoveryNQN), syscall.ENOKEY)
	assert.ErrorIs(t, refusal(t, subsystemNQN, secretOptions(wrong, none)...), syscall.EKEYREJECTED)
	assert.ErrorIs(t, refusal(t, subsystemNQN, secretOptions(host, wrong)...), syscall.EKEYREJECTED)
	connect(t, fabrics.DiscoveryNQN, fabrics.IOPort, secretOptions(host, none)...).disconnect()

	c := connect(t, subsystemNQN, fabrics.IOPort, secretOptions(host, controller)...)
	f, b := direct(t, c.disk(1), len(want))
	reads := func() {
		clear(b)
		_, err := f.ReadAt(b, 0)
		require.NoError(t, err)
		assert.True(t, bytes.Equal(want, b))
	}
	reads()

	// The kernel logs each success of the admin queue, with its hash and group.
	successes := func() int {
		return strings.Count(h.Run("dmesg"), "authenticated with hash hmac(sha512) dhgroup ffdhe3072")
	}
	before, rotated := successes(), generate("0")
	write(t, secrets+".new", line(rotated))
	require.NoError(t, os.Rename(secrets+".new", secrets))
	write(t, filepath.Join(c.dir, "dhchap_secret"), rotated.Reveal())
	lab.Eventually(t, "re-authentication", func() bool { return successes() > before })
	reads()
	c.disconnect()
	require.Zero(t, p.Stop())
	assert.Equal(t, 1, strings.Count(p.Stdout(), "host connected"), "it never had to reconnect")
	assert.Equal(t, 2, strings.Count(p.Output(), "host not authenticated"), "only the two wrong secrets failed")
	assert.NotContains(t, p.Output(), "DHHC")
}

// testKernelKeys sets keys in the real configfs, and has our host prove them.
func testKernelKeys(t *testing.T) {
	lab.Modprobe(t, "dh_generic", "nvmet-rdma", "nvmet-tcp")
	if _, err := os.Stat("/sys/kernel/config/nvmet"); err != nil {
		lab.Self(t).Run("mount", "-t", "configfs", "configfs", "/sys/kernel/config")
	}
	kernel, err := nvmet.Open(nvmet.Config{})
	require.NoError(t, err)
	const other fabrics.NQN = "nqn.2026-01.org.example:host2"
	entry := fabrics.Entry{NQN: subsystemNQN, Addr: netip.MustParseAddrPort(targetIP + ":4421")}
	require.NoError(t, kernel.AddSubsystem(nvmet.Subsystem{NQN: entry.NQN, Hosts: []fabrics.NQN{hostNQN, other}}))
	for id, p := range []nvmet.Port{
		{Transport: fabrics.RoCE, Addr: entry.Addr},
		{Transport: fabrics.TCP, Addr: netip.MustParseAddrPort(targetIP + ":4422"), Security: fabrics.TLS13},
		{Transport: fabrics.TCP, Addr: netip.MustParseAddrPort(targetIP + ":4423"), Security: fabrics.TLS13, SecureChannel: fabrics.SecureNotRequired},
	} {
		p.ID, p.Subsystems = uint16(id), []fabrics.NQN{entry.NQN}
		require.NoError(t, kernel.AddPort(p))
		defer func() { assert.NoError(t, kernel.RemovePort(p.ID)) }()
	}
	exports, err := kernel.Exports()
	require.NoError(t, err)
	var ports []string
	for _, e := range exports {
		ports = append(ports, fmt.Sprint(e.Entry.Security, " ", e.Entry.SecureChannel))
	}
	assert.Equal(t, []string{"none unstated", "tls1.3 required", "tls1.3 not-required"}, ports)

	fabric, err := offloadtest.OpenFabric(device)
	require.NoError(t, err)
	defer fabric.Close()
	prove := func(host, controller fabrics.Secret) error {
		ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
		defer cancel()
		h, err := fabric.ConnectWith(ctx, entry, fabrics.HostFor(hostNQN), func(context.Context, fabrics.Association) (fabrics.Credentials, error) {
			return fabrics.Credentials{Host: host, Controller: controller}, nil
		})
		if err != nil {
			return err
		}
		defer h.Close()
		return h.Authenticate(ctx)
	}
	var none fabrics.Secret
	for _, want := range []fabrics.Credentials{
		{Host: fabrics.NewSecret(fabrics.SHA256), Controller: fabrics.NewSecret(fabrics.SHA512), Hashes: []fabrics.Hash{fabrics.SHA384}, Groups: []fabrics.DHGroup{fabrics.FFDHE2048}},
		{Host: fabrics.NewSecret(fabrics.NoHash), Hashes: []fabrics.Hash{fabrics.SHA256}, Groups: []fabrics.DHGroup{fabrics.NullGroup}},
	} {
		require.NoError(t, kernel.SetCredentials(hostNQN, want))
		require.NoError(t, kernel.RemoveHost(entry.NQN, hostNQN))
		require.NoError(t, kernel.AddHost(entry.NQN, hostNQN))
		got, err := kernel.Credentials(hostNQN)
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.NoError(t, prove(want.Host, want.Controller))
	}
	assert.ErrorIs(t, prove(none, none), fabrics.ErrNoSecret)
	// The kernel's disconnection may overtake its Failure1.
	assert.Regexp(t, "secret is wrong", prove(fabrics.NewSecret(fabrics.NoHash), none))
	assert.Contains(t, lab.Self(t).Run("dmesg"), "host response mismatch")

	administrators := fabrics.NewSecret(fabrics.SHA256)
	write(t, "/sys/kernel/config/nvmet/hosts/"+string(other)+"/dhchap_key", administrators.Reveal())
	assert.ErrorIs(t, kernel.RemoveCredentials(hostNQN), syscall.EBUSY)
	require.NoError(t, kernel.RemoveSubsystem(entry.NQN))
	assert.NoError(t, kernel.RemoveCredentials(hostNQN))
	assert.ErrorIs(t, kernel.RemoveCredentials(other), nvmet.ErrNotOwned)
	got, err := kernel.Credentials(other)
	require.NoError(t, err)
	assert.Equal(t, administrators, got.Host)
}
