//go:build interop && linux

package tcp

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// converse makes every kind of exchange with a server.
func converse(t *testing.T, s *nvmetcp.Server, addr netip.AddrPort, cfg nvmetcp.ClientConfig, entries []fabrics.Entry) {
	c := dial(t, addr, cfg)
	defer c.Close()
	hosts := []fabrics.HostEntry{{Host: linuxHost, Transport: fabrics.TCP, Addr: localhost, Label: "web1"}}
	require.NoError(t, c.Register(t.Context(), nvmetcp.Registration{Hosts: hosts}))
	require.NoError(t, c.Register(t.Context(), nvmetcp.Registration{Entries: volumes(20)}))
	require.NoError(t, s.SetHostEntries(hosts))
	require.NoError(t, s.SetEntries(entries))
	awaitChange(t, c)
	_, err := c.ReadLog(t.Context(), nvmetcp.LogOptions{})
	require.NoError(t, err)
	_, err = c.ReadHostLog(t.Context(), nvmetcp.LogOptions{})
	require.NoError(t, err)
	_, err = nvmetcp.Kickstart(t.Context(), addr, cfg, nvmetcp.KickstartRequest{Addrs: []netip.AddrPort{addr}})
	require.NoError(t, err)
}

func TestWireshark(t *testing.T) {
	lab.Require(t, "tshark", "dumpcap")
	if !lab.Isolated(t) {
		return
	}
	self, file := lab.Self(t), filepath.Join(t.TempDir(), "capture.pcapng")
	s, addr := serve(t, nvmetcp.ServerConfig{
		NQN: fabrics.NewNQN(), Role: fabrics.CDC,
		Register:  func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error { return nil },
		Kickstart: func(context.Context, nvmetcp.Peer, nvmetcp.KickstartRequest) error { return nil },
	}, nil)

	// A datagram that has reached the file shows that the capture is running,
	// and later that it has caught up.
	capture := self.Start("dumpcap", "-q", "-i", "lo", "-w", file)
	marks, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	defer marks.Close()
	mark := func(text string) {
		lab.Eventually(t, text, func() bool {
			_, err := marks.WriteTo([]byte(text), marks.LocalAddr())
			require.NoError(t, err)
			b, _ := os.ReadFile(file)
			return strings.Contains(string(b), text)
		})
	}
	mark("the start of the capture")
	converse(t, s, addr, nvmetcp.ClientConfig{}, volumes(3))
	converse(t, s, addr, nvmetcp.ClientConfig{HeaderDigest: true, DataDigest: true}, volumes(100))
	stranger, err := net.Dial("tcp", addr.String())
	require.NoError(t, err)
	defer stranger.Close()
	_, err = stranger.Write(append([]byte{0, 0, 128, 0, 128, 0, 0, 0, 1}, make([]byte, 119)...)) // version 1
	require.NoError(t, err)
	_, err = io.ReadAll(stranger)
	require.NoError(t, err)
	mark("the end of the capture")
	capture.Stop()

	// values returns the distinct values of a field in the packets that match.
	values := func(filter, field string) []string {
		out := self.Run("tshark", "-n", "-2", "-r", file, "-d", fmt.Sprintf("tcp.port==%d,nvme-tcp", addr.Port()),
			"-o", "nvme-tcp.check_hdgst:TRUE", "-o", "nvme-tcp.check_ddgst:TRUE",
			"-Y", "tcp && ("+filter+")", "-T", "fields", "-E", "aggregator=/s", "-e", field)
		return slices.Compact(slices.Sorted(strings.FieldsSeq(out)))
	}
	assert.Empty(t, values("_ws.malformed || _ws.expert.severity == error", "frame.number"))
	assert.ElementsMatch(t, strings.Fields("0 1 3 4 5 6 7 9 10 11"), values("nvme-tcp", "nvme-tcp.type"))
	assert.Equal(t, []string{"1"}, values("nvme-tcp", "nvme-tcp.hdgst.status"), "every header digest is good")
	assert.Equal(t, []string{"1"}, values("nvme-tcp", "nvme-tcp.ddgst.status"), "every data digest is good")
	assert.Contains(t, values("nvme", "nvme.cmd.get_logpage.identify.rcrd.subnqn"), string(volumes(1)[0].NQN))
}
