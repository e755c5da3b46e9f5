//go:build interop && linux

package host_test

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/keyfile"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const keyedCDC, keyedDDC = 8021, 8022 // ports

var guestIP = netip.MustParseAddr("192.0.2.1")

// keyedControllers starts a CDC and a DDC, and returns the peers that they admit.
func keyedControllers(t *testing.T, secrets fabrics.CredentialsFunc, keys fabrics.PSKFunc) <-chan nvmetcp.Peer {
	peers := make(chan nvmetcp.Peer, 16)
	admit := func(_ context.Context, p nvmetcp.Peer) error { peers <- p; return nil }
	at := func(port uint16) nvmeof.Controller {
		return nvmeof.Controller{Addrs: []netip.Addr{guestIP}, Port: port, NQN: fabrics.NQN(fmt.Sprint(prefix, port))}
	}
	c, err := cdc.Start(t.Context(), cdc.Config{Controller: at(keyedCDC), OwnEntry: true, Credentials: secrets, TLSKeys: keys, Admit: admit})
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	d, err := ddc.Start(t.Context(), ddc.Config{Controller: at(keyedDDC), OwnEntry: true, Credentials: secrets, TLSKeys: keys, Admit: admit})
	require.NoError(t, err)
	t.Cleanup(func() { d.Close() })
	return peers
}

// kernelReads has the kernel's host connect to one of those controllers and read its log.
// It does not use nvme discover, which drops secrets.
func (r *rig) kernelReads(port int, options ...string) error {
	f, err := os.OpenFile("/dev/nvme-fabrics", os.O_RDWR, 0)
	require.NoError(r.t, err)
	defer f.Close()
	if _, err := fmt.Fprintf(f, "transport=tcp,traddr=%v,trsvcid=%d,nqn=%s,hostnqn=%s,hostid=%v,keep_alive_tmo=60,%s",
		guestIP, port, fabrics.DiscoveryNQN, me.NQN, me.ID, strings.Join(options, ",")); err != nil {
		return err
	}
	var instance int
	answer := make([]byte, 128)
	n, _ := f.Read(answer)
	_, err = fmt.Sscanf(string(answer[:n]), "instance=%d", &instance)
	require.NoError(r.t, err)
	assert.Contains(r.t, r.Run("nvme", "get-log", fmt.Sprint("/dev/nvme", instance), "--log-id=0x70", "--log-len=2048", "--raw-binary"), fmt.Sprint(prefix, port))
	return os.WriteFile(fmt.Sprintf("/sys/class/nvme/nvme%d/delete_controller", instance), []byte("1"), 0)
}

func (r *rig) newSecret(hash string) fabrics.Secret {
	s, err := fabrics.ParseSecret(r.Run("nvme", "gen-dhchap-key", "--hmac", hash, "--nqn", string(me.NQN)))
	require.NoError(r.t, err)
	return s
}

func testKernelAuthenticates(t *testing.T, r *rig) {
	lab.Modprobe(t, "dh_generic")
	host, controller, wrong := r.newSecret("1"), r.newSecret("2"), fabrics.NewSecret(fabrics.SHA512)
	var want atomic.Pointer[fabrics.Proof]
	peers := keyedControllers(t, func(context.Context, fabrics.Association) (fabrics.Credentials, error) {
		p := want.Load()
		return fabrics.Credentials{Host: host, Controller: controller, Hashes: []fabrics.Hash{p.Hash}, Groups: []fabrics.DHGroup{p.Group}}, nil
	}, nil)
	ours, theirs := "dhchap_secret="+host.Reveal(), "dhchap_ctrl_secret="+controller.Reveal()
	for i, proof := range []fabrics.Proof{
		{Hash: fabrics.SHA512, Group: fabrics.FFDHE8192},
		{Hash: fabrics.SHA384, Group: fabrics.FFDHE6144},
		{Hash: fabrics.SHA256, Group: fabrics.FFDHE4096, Mutual: true},
		{Hash: fabrics.SHA512, Group: fabrics.FFDHE3072, Mutual: true},
		{Hash: fabrics.SHA384, Group: fabrics.FFDHE2048, Mutual: true},
		{Hash: fabrics.SHA256, Group: fabrics.NullGroup, Mutual: true},
	} {
		want.Store(&proof)
		options := []string{ours}
		if proof.Mutual {
			options = append(options, theirs)
		}
		require.NoError(t, r.kernelReads(keyedCDC+i%2, options...), "%+v", proof)
		assert.Equal(t, proof, (<-peers).Proof)
	}
	for _, port := range []int{keyedCDC, keyedDDC} {
		assert.ErrorIs(t, r.kernelReads(port), syscall.ENOKEY)
		assert.ErrorIs(t, r.kernelReads(port, "dhchap_secret="+wrong.Reveal()), syscall.EKEYREJECTED)
		assert.ErrorIs(t, r.kernelReads(port, ours, "dhchap_ctrl_secret="+wrong.Reveal()), syscall.EKEYREJECTED)
	}
	assert.Empty(t, peers)
}

// testKeyedVolume has our client, and then the examples, meet a volume with secrets.
func testKeyedVolume(t *testing.T, r *rig) {
	lab.Modprobe(t, "dh_generic")
	const host fabrics.NQN = prefix + "keyed-host"
	keys := fabrics.Credentials{
		Host: r.newSecret("3"), Controller: r.newSecret("0"), Hashes: []fabrics.Hash{fabrics.SHA384}, Groups: []fabrics.DHGroup{fabrics.FFDHE2048},
	}
	require.NoError(t, r.target.SetCredentials(host, keys))
	t.Cleanup(func() { require.NoError(t, r.target.RemoveCredentials(host)) })
	v := r.volumeFor([]fabrics.NQN{host}, "ok-keyed", tcpPort)

	// The kernel's discovery controller asks for no proof, so the client goes to the
	// volume. It gets as far as Identify only if it has authenticated.
	dial := func(c fabrics.Credentials) error {
		_, err := nvmetcp.Dial(t.Context(), netip.AddrPortFrom(guestIP, fabrics.IOPort), nvmetcp.ClientConfig{
			Host: fabrics.HostFor(host), NQN: v.nqn, Timeout: lab.Patience,
			Credentials: func(context.Context, fabrics.Association) (fabrics.Credentials, error) { return c, nil },
		})
		return err
	}
	assert.ErrorContains(t, dial(fabrics.Credentials{Host: keys.Host, Controller: keys.Controller}), "not a discovery subsystem")
	assert.ErrorIs(t, dial(fabrics.Credentials{}), fabrics.ErrNoSecret)
	assert.ErrorIs(t, dial(fabrics.Credentials{Host: keys.Host, Controller: fabrics.NewSecret(fabrics.NoHash)}), fabrics.ErrAuthentication)
	// The kernel's disconnection may overtake its Failure1.
	assert.Regexp(t, "secret is wrong", dial(fabrics.Credentials{Host: keys.Controller}))

	d := r.startDDC("-secrets", lab.WriteFile(t, "secrets", fmt.Sprintln(host, keys.Host.Reveal(), keys.Controller.Reveal())))
	h := r.startHost("-hostnqn", string(host),
		"-secret", lab.WriteFile(t, "secret", keys.Host.Reveal()+"\n"), "-ctrl-secret", lab.WriteFile(t, "ctrl-secret", keys.Controller.Reveal()))
	v.await("tcp")
	_, err := nvmetcp.Dial(t.Context(), netip.AddrPortFrom(guestIP, fabrics.DiscoveryPort), nvmetcp.ClientConfig{Host: fabrics.HostFor(host), Timeout: lab.Patience})
	assert.ErrorIs(t, err, fabrics.ErrNoSecret)
	require.Zero(t, h.Stop())
	require.Zero(t, d.Stop())
	assert.NotContains(t, h.Output()+d.Output(), "DHHC")
}

// startTlshd returns the tree in which it runs.
func (r *rig) startTlshd() *lab.Host {
	lab.Modprobe(r.t, "tls", "gcm")
	debian := lab.Debian13(r.t).On(r.Host)
	for _, module := range []string{"nvme_tcp", "nvmet_tcp"} { // An emulated tlshd may need more than 10 s.
		require.NoError(r.t, os.WriteFile("/sys/module/"+module+"/parameters/tls_handshake_timeout", []byte("60"), 0))
	}
	debian.Sh("echo " + guestIP.String() + " guest >/etc/hosts") // tlshd looks up each peer's name
	debian.Start("tlshd", "--stderr")
	return debian
}

// testKernelTLS has each end of the kernel, with tlshd, meet the other of ours.
func testKernelTLS(t *testing.T, r *rig) {
	if err := tlspsk.Check(); err != nil {
		t.Skip(err)
	}
	debian := r.startTlshd()
	debian.Run("nvme", "gen-tls-key", "--hostnqn", string(me.NQN), "--subsysnqn", string(fabrics.DiscoveryNQN), "--hmac", "1", "--identity", "1", "--insert")
	_, keys, err := keyfile.Load(keyfile.Config{TLSKeys: keyfile.Path(lab.WriteFile(t, "tls-keys", debian.Run("nvme", "tls-key", "--export")))})
	require.NoError(t, err)

	peers := keyedControllers(t, nil, keys)
	lab.Eventually(t, "tlshd to be ready", func() bool {
		err := r.kernelReads(keyedCDC, "tls")
		t.Log("connecting with TLS:", err)
		return err == nil
	})
	require.NoError(t, r.kernelReads(keyedDDC, "tls"))
	for range 2 {
		assert.Equal(t, fabrics.Proof{TLS: true}, (<-peers).Proof)
	}
	assert.Error(t, r.kernelReads(keyedCDC))

	const tlsPort = 8
	addr := netip.AddrPortFrom(guestIP, 4428)
	require.NoError(t, r.target.AddPort(nvmet.Port{ID: tlsPort, Transport: fabrics.TCP, Addr: addr, Security: fabrics.TLS13}))
	t.Cleanup(func() { require.NoError(t, r.target.RemovePort(tlsPort)) })
	v := r.volume("tls", tlsPort)
	c, err := nvmetcp.Dial(t.Context(), addr, nvmetcp.ClientConfig{Host: me, TLSKeys: keys, Timeout: lab.Patience})
	require.NoError(t, err)
	defer c.Close()
	log, err := c.ReadLog(t.Context(), nvmetcp.LogOptions{})
	require.NoError(t, err)
	require.Len(t, log.Entries, 2)
	assert.Equal(t, v.nqn, log.Entries[1].NQN)
	assert.True(t, log.Entries[1].NeedsSecureChannel())
}
