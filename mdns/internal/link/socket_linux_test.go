package link

import (
	"log/slog"
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// onLoopback returns a socket on a port of its own.
func onLoopback(t *testing.T) *socket {
	c, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	s := &socket{conn: c, holders: []options{optionsOf(c, medium.IPv4)}, joined: make(map[int]options)}
	t.Cleanup(func() { s.close() })
	require.NoError(t, receiveControl(s.holders[0]))
	s.writer, err = newWriter(c)
	require.NoError(t, err)
	return s
}

func TestOversizedPacketIsDroppedWhole(t *testing.T) {
	s := onLoopback(t)
	lo, err := net.InterfaceByName("lo")
	require.NoError(t, err)
	src, dst := netip.MustParseAddrPort("127.0.0.2:0"), s.conn.LocalAddr().(*net.UDPAddr).AddrPort()
	const largest = medium.MaxPacket - 28
	for _, size := range []int{medium.MaxPacket + 1, largest} {
		require.NoError(t, s.send(medium.Packet{Link: lo.Index, Src: src, Dst: dst, Data: make([]byte, size)}))
	}
	s.read(func(p medium.Packet) {
		assert.Equal(t, largest, len(p.Data))
		assert.Equal(t, []any{lo.Index, src.Addr(), dst.Addr()}, []any{p.Link, p.Src.Addr(), p.Dst.Addr()})
		s.conn.Close()
	}, slog.New(slog.DiscardHandler))
}

// A full holder has as many groups as the kernel allows.
type full struct{ options }

func (full) JoinGroup(*net.Interface, net.Addr) error { return unix.ENOBUFS }

func TestFailedJoinKeepsNoSocket(t *testing.T) {
	s := onLoopback(t)
	s.holders[0] = full{s.holders[0]}
	assert.ErrorIs(t, s.join(netmon.Link{Index: 1<<31 - 1}), unix.ENODEV)
	assert.Len(t, s.holders, 1)
}
