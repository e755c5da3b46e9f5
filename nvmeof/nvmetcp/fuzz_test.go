package nvmetcp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A tape is a connection that plays one recording and makes another.
type tape struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func newTape(b []byte) *tape                     { return &tape{in: bytes.NewReader(b)} }
func (t *tape) Read(b []byte) (int, error)       { return t.in.Read(b) }
func (t *tape) Write(b []byte) (int, error)      { return t.out.Write(b) }
func (t *tape) Close() error                     { return nil }
func (t *tape) LocalAddr() net.Addr              { return net.TCPAddrFromAddrPort(serverAddr) }
func (t *tape) RemoteAddr() net.Addr             { return net.TCPAddrFromAddrPort(clientAddr) }
func (t *tape) SetReadDeadline(time.Time) error  { return nil }
func (t *tape) SetWriteDeadline(time.Time) error { return nil }

// FuzzServerPDUs plays a host's side of a connection to a server, which must
// answer in nothing but well-formed PDUs.
func FuzzServerPDUs(f *testing.F) {
	dim := dimData(Registration{Entries: volumes(1)})
	for _, fr := range []framing{{}, {headerDigest: true, dataDigest: true}} {
		command := func(sqe nvme.SQE, data []byte) []byte { return fr.append(nil, pduCommand, 0, sqe[:], data) }
		whole := span{tag: 1, count: uint32(len(dim))}.marshal()
		for _, rest := range [][]byte{
			command(withData(nvme.Identify(nvme.CNSController, 0), nvme.SGLTransport, nvme.IdentifySize), nil),
			command(getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, LSP: 3, Offset: 1000, Len: 2048}), nil),
			slices.Concat(command(nvme.SetFeature(nvme.FeatureEvents, 1<<31), nil), command(nvme.NewSQE(nvme.OpAsyncEvent), nil)),
			fr.append(command(withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLTransport, len(dim)), nil), pduH2CData, flagLast, whole[:], dim),
		} {
			f.Add(slices.Concat(fr.append(nil, pduICReq, 0, initFields(fr, 0), nil),
				command(connectSQE(time.Minute), connectData()), command(nvme.PropertySet(nvme.PropCC, 1), nil)), rest)
		}
		f.Add(fr.append(nil, pduICReq, flagKickstart, initFields(fr, 0), nil),
			fr.append(nil, pduKDReq, 0, []byte{1, 0, 1, 0}, kickstartRecord(3, 1, "8009", "192.0.2.9")))
	}
	srv, err := NewServer(ServerConfig{
		NQN:       testNQN,
		Register:  func(context.Context, Peer, Registration) error { return nil },
		Kickstart: func(context.Context, Peer, KickstartRequest) error { return nil },
	})
	require.NoError(f, err)
	require.NoError(f, srv.SetEntries(volumes(5)))

	f.Fuzz(func(t *testing.T, start, rest []byte) {
		conn := newTape(slices.Concat(start, rest))
		s := newSession(srv, conn, 1)
		_ = s.run()

		host := newStream(newTape(conn.out.Bytes()), false, time.Hour)
		for want := []pduType{pduICResp}; ; want = []pduType{pduResponse, pduC2HData, pduR2T, pduKDResp} {
			p, err := host.next(want...)
			if errors.Is(err, io.EOF) || p.typ() == pduC2HTerm {
				return
			}
			require.NoError(t, err)
			require.NoError(t, host.readData(p, make([]byte, p.dataLen)))
			host.framing = s.framing
		}
	})
}

// FuzzClientPDUs plays a controller's side to a client with a read and a write
// outstanding, and to one that waits for a kickstart's answer.
func FuzzClientPDUs(f *testing.F) {
	for _, fr := range []framing{{}, {headerDigest: true, dataDigest: true}} {
		data, want := span{count: 16}.marshal(), span{cid: 1, count: 9000}.marshal()
		cqe := nvme.NewCQE(1, 0, 0, nvme.StatusSuccess, 0)
		hello := fr.append(nil, pduICResp, 0, initFields(fr, 4096), nil)
		f.Add(fr.headerDigest, hello, fr.append(nil, pduC2HData, flagLast|flagSuccess, data[:], make([]byte, 16)))
		f.Add(fr.headerDigest, hello, fr.append(fr.append(nil, pduR2T, 0, want[:], nil), pduResponse, 0, cqe[:], nil))
		f.Add(fr.headerDigest, hello, fr.append(nil, pduKDResp, 0, []byte{1, 0}, []byte(testNQN)))
	}
	f.Fuzz(func(t *testing.T, digests bool, hello, rest []byte) {
		open := func() (*stream, error) {
			s := newStream(newTape(slices.Concat(hello, rest)), false, time.Hour)
			_, err := s.initiate(framing{headerDigest: digests, dataDigest: digests}, 0)
			return s, err
		}
		s, err := open()
		if err != nil {
			return
		}
		if nqn, err := s.kickstart(KickstartRequest{}); err == nil {
			require.NotEmpty(t, nqn)
		}

		s, _ = open()
		q := &queue{stream: s, logger: slog.New(slog.DiscardHandler)}
		commands := []*command{{in: make([]byte, 16)}, {out: make([]byte, 9000)}, {}}
		for i, cmd := range commands {
			cmd.requested, cmd.completed = make(chan span, 1), make(chan nvme.CQE, 1)
			q.pending[i] = cmd
		}
		for err == nil {
			err = q.receive()
		}
		q.close(err)
		for _, cmd := range commands {
			require.LessOrEqual(t, cmd.moved, len(cmd.in)+len(cmd.out))
		}
	})
}

// FuzzDIM checks that a refusal has a status, and that whatever is accepted is
// valid and survives being sent on.
func FuzzDIM(f *testing.F) {
	labelled := volumes(2)
	labelled[1].Label, labelled[1].Attributes = "räck", []fabrics.Attribute{{Type: 0xff00, Value: []byte("abcd")}}
	f.Add(uint8(Register), dimData(Registration{Entries: volumes(1), ByPortID: true, PortLocal: true}))
	f.Add(uint8(Update), dimData(Registration{Entries: labelled}))
	f.Add(uint8(Deregister), dimData(Registration{Hosts: []fabrics.HostEntry{hostEntry()}}))
	f.Fuzz(func(t *testing.T, task uint8, b []byte) {
		r, err := parseDIM(Task(task), b, clientAddr.Addr())
		if err != nil {
			require.ErrorAs(t, err, new(nvme.Status))
			return
		}
		require.NoError(t, r.validate(clientAddr.Addr()))
		again, err := parseDIM(r.Task, r.marshal(fabrics.NoRole, clientAddr.Addr(), 1<<30)[0], clientAddr.Addr())
		require.NoError(t, err)
		require.True(t, slices.EqualFunc(r.Hosts, again.Hosts, fabrics.HostEntry.Equal))
		require.True(t, slices.EqualFunc(r.Entries, again.Entries, func(a, b fabrics.Entry) bool {
			a.Persistent = b.Persistent // an extended entry cannot carry it
			return a.Equal(b)
		}))
	})
}

func kickstartRecord(transport, family byte, service, addr string) []byte {
	b := make([]byte, kickstartRecordLen)
	b[0], b[1] = transport, family
	copy(b[2:], service)
	copy(b[34:], addr)
	return b
}
