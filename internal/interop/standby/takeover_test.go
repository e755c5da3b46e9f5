//go:build interop && linux

package standby

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestTakeover(t *testing.T) {
	t.Parallel()
	const volumes = 1000
	c := newCluster(t, 1, 2)
	watcher := c.peers.Start(lab.Build(t, "examples/discover"), "-iface", "eth0", "-watch", "-json")
	a, b := c.members[0], c.members[1]
	connect := func(m *member, name string, role fabrics.Role) (client *nvmetcp.Client) {
		lab.Eventually(t, "the port to open", func() bool {
			client, _ = c.dial(t.Context(), m, name, role)
			return client != nil
		})
		t.Cleanup(func() { client.Close() })
		return client
	}
	advertised := func(m *member) { watcher.Expect(`"instance":"default-cdc".*"` + m.addr.String()) }
	a.start()
	advertised(a)
	b.start()
	b.Expect("standing by")
	b.Signal(syscall.SIGHUP) // which a standby ignores
	_, err := c.dial(t.Context(), b, "host", 0)
	require.ErrorIs(t, err, syscall.ECONNREFUSED)

	// Only a's file has the zone, and no takeover may lose it.
	var entries []fabrics.Entry
	var names []string
	for i := range volumes {
		entries, names = append(entries, volume("ddc", i)), append(names, fmt.Sprintf("%q", volume("ddc", i).NQN))
	}
	ddc := connect(a, "ddc", fabrics.DDC)
	for some := range slices.Chunk(entries, 100) {
		require.NoError(t, ddc.Register(t.Context(), nvmetcp.Registration{Entries: some}))
	}
	zones := fmt.Sprintf(`{"zones":[{"name":"all","hosts":["%shost"],"subsystems":[%s]}]}`, prefix, strings.Join(names, ","))
	require.NoError(t, os.WriteFile(a.zones, []byte(zones), 0o644))
	a.Signal(syscall.SIGHUP)
	a.Expect("zones reloaded")

	ids, generation := []uint16{ddc.Controller().ID}, uint64(0)
	takeOver := func(m *member, after string, fault func()) *nvmetcp.Client {
		start := time.Now()
		fault()
		host := connect(m, "host", 0)
		log, err := host.ReadLog(t.Context(), nvmetcp.LogOptions{})
		require.NoError(t, err)
		served := time.Since(start)
		advertised(m)
		t.Logf("after %s the log was served in %v, and advertised in %v", after, served.Round(time.Millisecond), time.Since(start).Round(time.Millisecond))
		assert.Len(t, log.Entries, volumes)
		assert.Equal(t, ddc.Controller().NQN, host.Controller().NQN)
		assert.Greater(t, log.Generation, generation)
		assert.NotContains(t, ids, host.Controller().ID)
		ids, generation = append(ids, host.Controller().ID), log.Generation
		return host
	}
	restart := func(m *member) {
		m.start()
		m.Expect("standing by")
	}

	takeOver(b, "kill -9", a.Kill)
	restart(a)
	host := takeOver(a, "a clean stop", func() { b.Signal(syscall.SIGTERM) })
	require.Zero(t, b.Wait())
	restart(b)

	// A connection request and a command wait in the sockets of the frozen leader.
	raw, err := c.dialContext(t.Context(), "tcp", a.addr.String())
	require.NoError(t, err)
	defer raw.Close()
	takeOver(b, "SIGSTOP", func() { a.Signal(syscall.SIGSTOP) })
	icreq := make([]byte, 128)
	icreq[2], icreq[4] = 128, 128
	_, err = raw.Write(icreq)
	require.NoError(t, err)
	time.AfterFunc(100*time.Millisecond, func() { a.Signal(syscall.SIGCONT) })
	_, err = host.ReadLog(t.Context(), nvmetcp.LogOptions{})
	assert.Error(t, err)
	answer, _ := io.ReadAll(raw)
	assert.Empty(t, answer)
	a.Expect("standing by")
	_, err = c.dial(t.Context(), a, "host", 0)
	require.ErrorIs(t, err, syscall.ECONNREFUSED)

	// Without etcd nobody leads, and with it the CDC comes back by itself.
	require.Zero(t, a.Stop())
	c.etcds[0].Kill()
	b.Expect("no longer active")
	start := time.Now()
	c.etcds[0].Start()
	log, err := connect(b, "host", 0).ReadLog(t.Context(), nvmetcp.LogOptions{})
	require.NoError(t, err)
	assert.Len(t, log.Entries, volumes)
	t.Logf("the log was served %v after etcd's restart", time.Since(start).Round(time.Millisecond))
	assert.NotContains(t, watcher.Output(), `"removed"`)
	assert.NotContains(t, watcher.Output(), "default-cdc (")

	a.start("-goodbye")
	a.Expect("standing by")
	takeOver(a, "a clean stop", func() { b.Stop() })
	require.Zero(t, a.Stop())
	watcher.Expect(`"removed"`)
}

func TestExitCodes(t *testing.T) {
	t.Parallel()
	h, program := lab.NewHost(t, "alone"), lab.Build(t, "examples/standby")
	const etcd = "-etcd http://127.0.0.1:2379 "
	for _, c := range []struct {
		args, text string
		code       int
	}{
		{"", "-etcd is required", 2},
		{"-etcd 127.0.0.1", "needs a URL", 2},
		{etcd + "-state file", "not defined", 2},
		{etcd + "-cluster a/b", `Cluster "a/b"`, 2},
		{etcd + "-timeout 1s", "Timeout 1s", 2},
		{etcd + "-nqn bogus", "bogus", 2},
		{etcd + "-pull 0.0.0.0:8009", "unicast", 2},
		{etcd + "-zones absent", "absent", 1},
	} {
		out, code := h.Try(program, strings.Fields("-iface lo "+c.args)...)
		assert.Equal(t, c.code, code, c.args)
		assert.Contains(t, out, c.text, c.args)
	}
	p := h.Start(program, strings.Fields(etcd+"-iface lo")...)
	p.Expect("etcd does not answer")
	assert.Zero(t, p.Stop())

	flags := func(program string) []string {
		out, _ := h.Try(program, "-h")
		return regexp.MustCompile(`(?m)^  -\S+`).FindAllString(out, -1)
	}
	assert.Subset(t, append(flags(program), "  -state"), flags(lab.Build(t, "examples/cdc")))
}
