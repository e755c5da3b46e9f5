package nvmetcp

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testNQN = "nqn.2026-01.org.example:discovery"

var (
	serverAddr = netip.MustParseAddrPort("192.0.2.1:8009")
	clientAddr = netip.MustParseAddrPort("192.0.2.9:40000")
	testHost   = fabrics.HostFor("nqn.2026-01.org.example:host")
)

// volumes returns n distinct entries, as they look when read back.
func volumes(n int) []fabrics.Entry {
	entries := make([]fabrics.Entry, n)
	for i := range entries {
		entries[i] = fabrics.Entry{
			NQN:       fabrics.NQN(fmt.Sprintf("nqn.2026-01.org.example:vol%d", i)),
			Transport: fabrics.TCP,
			Addr:      netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i%2)}), 4420),
			PortID:    uint16(i % 2), AdminQueueSize: 32,
		}
	}
	return entries
}

func hostEntry() fabrics.HostEntry {
	return fabrics.HostEntry{Host: testHost, Transport: fabrics.TCP, Addr: clientAddr.Addr(), Label: "web1"}
}

// A pipeEnd is an in-memory connection with addresses. It buffers nothing, so
// a peer that does not read stalls the writer at once.
type pipeEnd struct {
	net.Conn
	local, remote netip.AddrPort
}

func (p pipeEnd) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(p.local) }
func (p pipeEnd) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(p.remote) }

func pipe() (client, server net.Conn) {
	a, b := net.Pipe()
	return pipeEnd{a, clientAddr, serverAddr}, pipeEnd{b, serverAddr, clientAddr}
}

// A rig is a server on an in-memory listener.
type rig struct {
	*Server
	t        testing.TB
	listener *pipeListener
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipeListener() *pipeListener {
	return &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (l *pipeListener) Addr() net.Addr { return net.TCPAddrFromAddrPort(serverAddr) }
func (l *pipeListener) Close() error   { l.once.Do(func() { close(l.closed) }); return nil }

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) dial(context.Context, string, string) (net.Conn, error) {
	client, server := pipe()
	l.conns <- server
	return client, nil
}

func newRig(t testing.TB, cfg ServerConfig, entries ...fabrics.Entry) *rig {
	s, err := NewServer(cfg)
	require.NoError(t, err)
	require.NoError(t, s.SetEntries(entries))
	r := &rig{s, t, newPipeListener()}
	served := make(chan error)
	go func() { served <- s.Serve(r.listener) }()
	t.Cleanup(func() {
		require.NoError(t, s.Close())
		require.ErrorIs(t, <-served, net.ErrClosed)
	})
	return r
}

func (r *rig) tryDial(cfg ClientConfig) (*Client, error) {
	cfg.DialContext = r.listener.dial
	c, err := Dial(r.t.Context(), serverAddr, cfg)
	if err == nil {
		r.t.Cleanup(func() { c.Close() })
	}
	return c, err
}

func (r *rig) dial(cfg ClientConfig) *Client {
	c, err := r.tryDial(cfg)
	require.NoError(r.t, err)
	return c
}

func entriesOf(t testing.TB, c *Client, opts LogOptions) []fabrics.Entry {
	t.Helper()
	log, err := c.ReadLog(t.Context(), opts)
	require.NoError(t, err)
	require.Empty(t, log.Skipped)
	return log.Entries
}

// A puppet is one end of a connection, worked PDU by PDU.
type puppet struct {
	*stream
	t testing.TB
}

// open returns a host that has sent nothing.
func (r *rig) open() puppet {
	conn, _ := r.listener.dial(r.t.Context(), "", "")
	r.t.Cleanup(func() { conn.Close() })
	return puppet{newStream(conn, false, time.Hour), r.t}
}

// greet returns a host that has finished the handshake.
func (r *rig) greet(f framing) puppet {
	h := r.open()
	_, err := h.initiate(f, 0)
	require.NoError(r.t, err)
	return h
}

// enabled returns a host with a ready controller.
func (r *rig) enabled(f framing, keepAlive time.Duration) puppet {
	h := r.greet(f)
	h.ok(connectSQE(keepAlive), connectData())
	h.ok(nvme.PropertySet(nvme.PropCC, uint64(nvme.CCEnable)), nil)
	return h
}

func connectSQE(keepAlive time.Duration) nvme.SQE {
	return withData(nvme.Connect{SQSize: 31, KeepAlive: keepAlive}.SQE(), nvme.SGLInCapsule, nvme.ConnectDataSize)
}

func connectData() []byte {
	return nvme.ConnectData{Host: testHost, Subsystem: fabrics.DiscoveryNQN, ControllerID: nvme.DynamicController}.Marshal()
}

func withData(sqe nvme.SQE, t nvme.SGLType, n int) nvme.SQE {
	sqe.SetSGL(nvme.SGL{Type: t, Len: uint32(n)})
	return sqe
}

func getLogSQE(cmd nvme.GetLog) nvme.SQE { return withData(cmd.SQE(), nvme.SGLTransport, int(cmd.Len)) }

func dimData(r Registration) []byte {
	r.Entity = testHost.NQN
	return r.marshal(fabrics.NoRole, clientAddr.Addr(), maxTransfer)[0]
}

func (p puppet) put(t pduType, flags byte, fields, data []byte) {
	p.t.Helper()
	require.NoError(p.t, p.send(t, flags, fields, data))
}

// raw sends bytes that the other end may not read to the end.
func (p puppet) raw(b []byte) { go func() { _, _ = p.conn.Write(b) }() }

func (p puppet) get(want ...pduType) (pdu, []byte) {
	p.t.Helper()
	got, err := p.next(want...)
	require.NoError(p.t, err)
	data := make([]byte, got.dataLen)
	require.NoError(p.t, p.readData(got, data))
	return got, data
}

// response reads up to the next completion.
func (p puppet) response() (*nvme.CQE, []byte) {
	p.t.Helper()
	var all []byte
	for {
		got, data := p.get(pduResponse, pduC2HData)
		if got.typ() == pduResponse {
			return new(nvme.CQE(got.header[commonLen:])), all
		}
		all = append(all, data...)
	}
}

func (p puppet) do(sqe nvme.SQE, data []byte) (*nvme.CQE, []byte) {
	p.t.Helper()
	p.put(pduCommand, 0, sqe[:], data)
	return p.response()
}

func (p puppet) ok(sqe nvme.SQE, data []byte) (uint64, []byte) {
	p.t.Helper()
	cqe, data := p.do(sqe, data)
	require.Equal(p.t, nvme.StatusSuccess, cqe.Status())
	return cqe.Result(), data
}

// terminated expects a termination request and then the end of the stream.
func (p puppet) terminated(status fatalStatus, info uint32) (blamed []byte) {
	p.t.Helper()
	b, err := io.ReadAll(p.r)
	require.NoError(p.t, err)
	require.Greater(p.t, len(b), 24)
	want := pduC2HTerm
	if p.controller {
		want = pduH2CTerm
	}
	require.Equal(p.t, []byte{byte(want), 0, 24, 0, byte(len(b)), 0, 0, 0}, b[:commonLen])
	require.Equal(p.t, status, fatalStatus(le.Uint16(b[8:])))
	require.Equal(p.t, info, le.Uint32(b[10:]))
	return b[24:]
}
