package link

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"net"
	"net/netip"
	"testing"
	"unsafe"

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
		go s.conn.Close()
	}, slog.New(slog.DiscardHandler))
}

// A burst of any size arrives whole and in order, also when it just fills a batch
// and when the reader has gone back to wait before it.
func TestBurstsArriveInOrder(t *testing.T) {
	s := onLoopback(t)
	lo, err := net.InterfaceByName("lo")
	require.NoError(t, err)
	self := s.conn.LocalAddr().(*net.UDPAddr).AddrPort()
	received, done := make(chan medium.Packet), make(chan struct{})
	go func() {
		defer close(done)
		s.read(func(p medium.Packet) {
			p.Data = bytes.Clone(p.Data)
			select {
			case received <- p:
			case <-t.Context().Done():
			}
		}, slog.New(slog.DiscardHandler))
	}()
	for burst := range byte(3*batchSize + 2) {
		var want []medium.Packet
		for i := range burst {
			src := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1 + i}), self.Port())
			p := medium.Packet{Link: lo.Index, Src: src, Dst: self, Data: bytes.Repeat([]byte{i}, int(burst-i))}
			require.NoError(t, s.send(p))
			p.Dst = netip.AddrPortFrom(self.Addr(), medium.Port)
			want = append(want, p)
		}
		for _, p := range want {
			require.Equal(t, p, <-received)
		}
	}
	require.NoError(t, s.conn.Close())
	<-done
}

func TestSendingReportsErrorsAndAllocatesNothing(t *testing.T) {
	s := onLoopback(t)
	p := medium.Packet{Dst: s.conn.LocalAddr().(*net.UDPAddr).AddrPort(), Data: make([]byte, 1<<16)}
	err := s.send(p)
	assert.ErrorIs(t, err, unix.EMSGSIZE)
	p.Data = p.Data[:100]
	assert.Zero(t, testing.AllocsPerRun(10, func() { err = s.send(p) }))
	assert.NoError(t, err)
}

func TestSockaddrIsTheKernels(t *testing.T) {
	var s sockaddr
	v6 := netip.MustParseAddrPort("[fe80::1]:5353")
	assert.EqualValues(t, unix.SizeofSockaddrInet6, s.set(v6))
	assert.Equal(t, v6, s.addrPort())
	var raw unix.RawSockaddrInet6
	_, err := binary.Decode(s[:], binary.NativeEndian, &raw)
	require.NoError(t, err)
	port := binary.NativeEndian.Uint16([]byte{0x14, 0xe9})
	assert.Equal(t, unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: port, Addr: v6.Addr().As16()}, raw)
}

// A control message is parsed in place, and some processors trap on a misaligned word.
func TestControlMessagesAreAligned(t *testing.T) {
	r := newReader(onLoopback(t).conn, nil)
	for _, h := range r.headers {
		assert.Zero(t, uintptr(unsafe.Pointer(h.Control))%unsafe.Alignof(unix.Cmsghdr{}))
	}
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
