//go:build interop && openssl && linux

package tls

import (
	"bufio"
	"context"
	"encoding/hex"
	"encoding/pem"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const patience = 2 * time.Minute

func derive(t *testing.T, h fabrics.Hash) fabrics.PSK {
	psk, err := fabrics.NewTLSKey(h).Derive("nqn.2026-01.org.example:host1", fabrics.DiscoveryNQN, fabrics.Derivation{})
	require.NoError(t, err)
	return psk
}

// A peer is s_client or s_server.
type peer struct {
	t     *testing.T
	in    io.Writer
	lines *bufio.Scanner
}

// start gives the key as a stored session, since -psk works only with SHA-256.
func start(t *testing.T, psk fabrics.PSK, args ...string) peer {
	key := psk.Key.Bytes()
	session, err := hex.DecodeString(map[int]string{32: "302f020101020203040402130104000420", 48: "303f020101020203040402130204000430"}[len(key)])
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "session")
	require.NoError(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "SSL SESSION PARAMETERS", Bytes: append(session, key...)}), 0o600))

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	cmd := exec.CommandContext(ctx, "openssl", append(args, "-tls1_3", "-psk_session", file, "-psk_identity", psk.Identity.String())...)
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	cmd.Stderr = cmd.Stdout
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // it is killed
	})
	return peer{t, in, bufio.NewScanner(out)}
}

// expect returns the rest of the next line that has text.
func (p peer) expect(text string) string {
	p.t.Helper()
	var seen []string
	for p.lines.Scan() {
		if _, rest, ok := strings.Cut(p.lines.Text(), text); ok {
			return rest
		}
		require.NotContains(p.t, p.lines.Text(), "Session Ticket arrived", "a Linux host would fail")
		seen = append(seen, p.lines.Text())
	}
	require.FailNow(p.t, "no "+text, strings.Join(seen, "\n"))
	return ""
}

func (p peer) talk(c *tlspsk.Conn) {
	defer c.Close()
	require.NoError(p.t, c.SetDeadline(time.Now().Add(patience)))
	_, err := io.WriteString(c, "from us\n")
	require.NoError(p.t, err)
	p.expect("from us")
	_, err = io.WriteString(p.in, "from them\n")
	require.NoError(p.t, err)
	line, err := bufio.NewReader(c).ReadString('\n')
	require.NoError(p.t, err)
	assert.Equal(p.t, "from them\n", line)
}

func TestOurClient(t *testing.T) {
	dial := func(ours, theirs fabrics.PSK) (peer, *tlspsk.Conn, error) {
		p := start(t, theirs, "s_server", "-nocert", "-accept", "127.0.0.1:0", "-naccept", "1")
		conn, err := net.Dial("tcp", p.expect("ACCEPT "))
		require.NoError(t, err)
		c, err := tlspsk.Client(t.Context(), conn, ours)
		return p, c, err
	}
	for _, h := range []fabrics.Hash{fabrics.SHA256, fabrics.SHA384} {
		psk, other := derive(t, h), derive(t, h)
		p, c, err := dial(psk, psk)
		require.NoError(t, err)
		p.talk(c)
		for _, theirs := range []fabrics.PSK{other, {Identity: psk.Identity, Key: other.Key}} {
			_, _, err = dial(psk, theirs)
			assert.ErrorIs(t, err, fabrics.ErrAuthentication)
		}
	}
}

// s_client offers every cipher suite, so the server has to pick that of the key.
func TestOurServer(t *testing.T) {
	accept := func(ours, theirs fabrics.PSK) (peer, *tlspsk.Conn, error) {
		l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		require.NoError(t, err)
		defer l.Close()
		require.NoError(t, l.SetDeadline(time.Now().Add(patience)))
		p := start(t, theirs, "s_client", "-connect", l.Addr().String())
		conn, err := l.Accept()
		require.NoError(t, err)
		c, err := tlspsk.Server(t.Context(), conn, func(_ context.Context, a fabrics.Association) ([]fabrics.PSK, error) {
			assert.Equal(t, fabrics.Association{Host: ours.Identity.Host, Subsystem: fabrics.DiscoveryNQN, Remote: a.Remote}, a)
			assert.True(t, a.Remote.Addr().IsLoopback())
			return []fabrics.PSK{ours}, nil
		})
		return p, c, err
	}
	for _, h := range []fabrics.Hash{fabrics.SHA256, fabrics.SHA384} {
		psk, other := derive(t, h), derive(t, h)
		p, c, err := accept(psk, psk)
		require.NoError(t, err)
		assert.Equal(t, psk.Identity, c.Identity())
		p.talk(c)
		_, _, err = accept(psk, other)
		assert.ErrorIs(t, err, fabrics.ErrNoSecret)
		_, _, err = accept(psk, fabrics.PSK{Identity: psk.Identity, Key: other.Key})
		assert.ErrorIs(t, err, fabrics.ErrAuthentication)
	}
}
