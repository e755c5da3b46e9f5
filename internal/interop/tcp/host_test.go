//go:build interop && linux

package tcp

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A controller is one of ours, for Linux to use.
type controller struct {
	role  fabrics.Role
	addr  netip.AddrPort
	grow  func([]fabrics.Entry) // to these entries, which include all before
	stats func() nvmetcp.ServerStats
}

func startCDC(t *testing.T) controller {
	l, addr := listen(t)
	c, err := cdc.Start(t.Context(), cdc.Config{Listeners: []net.Listener{l}})
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	registrant := dial(t, addr, nvmetcp.ClientConfig{Role: fabrics.DDC})
	return controller{
		role: fabrics.CDC, addr: addr,
		grow: func(entries []fabrics.Entry) {
			require.NoError(t, registrant.Register(t.Context(), nvmetcp.Registration{Entries: entries}))
		},
		stats: func() nvmetcp.ServerStats { return c.Stats().Server },
	}
}

func startDDC(t *testing.T) controller {
	l, addr := listen(t)
	d, err := ddc.Start(t.Context(), ddc.Config{Listeners: []net.Listener{l}})
	require.NoError(t, err)
	t.Cleanup(func() { d.Close() })
	return controller{
		role: fabrics.DDC, addr: addr,
		grow: func(entries []fabrics.Entry) {
			var exports []ddc.Export
			for _, e := range entries {
				exports = append(exports, ddc.Export{Entry: e, AnyHost: true})
			}
			require.NoError(t, d.SetExports(exports))
		},
		stats: func() nvmetcp.ServerStats { return d.Stats().Server },
	}
}

func discoverArgs(addr netip.AddrPort, flags ...string) []string {
	return append([]string{
		"discover", "--transport=tcp", "--traddr=" + addr.Addr().String(), fmt.Sprint("--trsvcid=", addr.Port()),
		"--hostnqn=" + string(linuxHost.NQN), "--hostid=" + linuxHost.ID.String(),
	}, flags...)
}

// discover checks that nvme-cli lists exactly the wanted subsystems.
func discover(t *testing.T, addr netip.AddrPort, want []fabrics.Entry, flags ...string) {
	t.Helper()
	type record struct {
		Trtype, Subtype, Subnqn, Traddr, Trsvcid string
		Portid                                   uint16
	}
	var log struct{ Records []record }
	out := lab.Self(t).Run("nvme", discoverArgs(addr, append(flags, "--output-format=json")...)...)
	require.NoError(t, json.NewDecoder(strings.NewReader(out[max(0, strings.Index(out, "{")):])).Decode(&log), out)
	var records []record
	for _, e := range want {
		records = append(records, record{"tcp", "nvme subsystem", string(e.NQN), "192.0.2.7", "4420", e.PortID})
	}
	assert.ElementsMatch(t, records, slices.DeleteFunc(log.Records, func(r record) bool {
		return r.Subtype == "current discovery subsystem"
	}))
}

// uevents returns a function that waits for the kernel to report text.
func uevents(t *testing.T) (await func(text string)) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_KOBJECT_UEVENT)
	require.NoError(t, err)
	require.NoError(t, unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1}))
	socket := os.NewFile(uintptr(fd), "uevents")
	t.Cleanup(func() { socket.Close() })
	return func(text string) {
		require.NoError(t, socket.SetReadDeadline(time.Now().Add(lab.Patience)))
		for buf := make([]byte, 8192); ; {
			n, err := socket.Read(buf)
			require.NoError(t, err, "waiting for %s", text)
			if bytes.Contains(buf[:n], []byte(text)) {
				return
			}
		}
	}
}

func testKernelHost(t *testing.T, c controller) {
	self := lab.Self(t)
	c.grow(volumes(2))
	discover(t, c.addr, volumes(2))

	c.grow(volumes(50))
	discover(t, c.addr, volumes(50), "--hdr-digest", "--data-digest")

	observer := dial(t, c.addr, nvmetcp.ClientConfig{Host: linuxHost})
	discover(t, c.addr, volumes(50), "--persistent", "--nqn="+string(observer.Controller().NQN))
	devices, err := filepath.Glob("/sys/class/nvme/nvme*")
	require.NoError(t, err)
	require.Len(t, devices, 1)
	device := filepath.Base(devices[0])
	defer self.Run("nvme", "disconnect", "--device="+device)
	role, err := os.ReadFile(devices[0] + "/dctype")
	require.NoError(t, err)
	assert.Equal(t, c.role.String()+"\n", string(role))

	await := uevents(t)
	for n := 51; n <= 52; n++ { // the second event needs the first to be cleared
		c.grow(volumes(n))
		await("NVME_AEN=0x70f002")
		discover(t, c.addr, volumes(n), "--device="+device, "--nqn="+string(observer.Controller().NQN))
	}

	registered := func(task string) []fabrics.HostEntry {
		assert.Contains(t, self.Run("nvme", "dim", "--device="+device, "--task="+task), "success")
		log, err := observer.ReadHostLog(t.Context(), nvmetcp.LogOptions{All: true})
		require.NoError(t, err)
		return log.Entries
	}
	hosts := registered("register")
	require.Len(t, hosts, 1)
	assert.Equal(t, linuxHost, hosts[0].Host)
	assert.Equal(t, localhost, hosts[0].Addr)
	assert.Empty(t, registered("deregister"))

	assert.Zero(t, c.stats().Broken)
	assert.Zero(t, c.stats().TimedOut)
}
