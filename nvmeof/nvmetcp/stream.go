package nvmetcp

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// defaultTimeout is the default of both configurations' Timeout.
const defaultTimeout = 10 * time.Second

// A stream carries PDUs over a connection. One goroutine reads; any may write.
type stream struct {
	framing    // fixed once the handshake is over
	conn       net.Conn
	controller bool          // we are the controller
	timeout    time.Duration // for one write
	writing    wait.Mutex
	broken     atomic.Pointer[error] // why it was closed under the reader, as by a failed write

	r       *bufio.Reader
	scratch [maxHeaderLen + digestLen]byte
}

func newStream(conn net.Conn, controller bool, timeout time.Duration) *stream {
	return &stream{conn: conn, controller: controller, timeout: timeout, r: newReader(conn)}
}

// newReader has room for a few commands. Bulk data bypasses the buffer.
func newReader(conn net.Conn) *bufio.Reader { return bufio.NewReaderSize(conn, 512) }

// next reads and checks the header of a PDU of one of the wanted types. The
// caller must read its data, if any, before calling again. A termination
// request from the peer is returned as an error.
func (s *stream) next(want ...pduType) (pdu, error) {
	p := pdu{header: s.scratch[:commonLen]}
	if _, err := io.ReadFull(s.r, p.header); err != nil {
		return p, err
	}
	t := p.typ()
	if int(t) >= len(pduKinds) || pduKinds[t].headerLen == 0 || (t&1 == 0) != s.controller {
		return p, p.badField(offType)
	}
	kind, f := pduKinds[t], s.framing
	if kind.bare {
		f = framing{}
	}
	if int(p.header[offHeaderLen]) != kind.headerLen {
		return p, p.badField(offHeaderLen)
	}
	p.header = s.scratch[:kind.headerLen]
	if err := s.read(p.header[commonLen:]); err != nil {
		return p, err
	}
	if t == pduH2CTerm || t == pduC2HTerm {
		// A termination request is never answered, however malformed. Its data is read,
		// because closing with unread data would reset the connection.
		if f.locate(&p) == nil {
			_, _ = s.r.Discard(p.dataLen)
		}
		return p, fmt.Errorf("%w: the peer ended the connection: %v (%#x)",
			ErrProtocol, fatalStatus(le.Uint16(p.header[8:])), le.Uint32(p.header[10:]))
	}
	if p.has(flagHeaderDigest) != f.headerDigest {
		return p, p.badField(offFlags)
	}
	if f.headerDigest {
		got, err := s.readDigest()
		if err != nil {
			return p, err
		}
		if got != digest(p.header) {
			return p, p.violation(fatalHeaderDigest, got)
		}
	}
	if !slices.Contains(want, t) {
		return p, p.violation(fatalSequence, 0)
	}
	err := f.locate(&p)
	return p, err
}

// arrived reports whether the next PDU, well-formed or not, can be read without
// waiting.
func (s *stream) arrived() bool {
	b, _ := s.r.Peek(s.r.Buffered()) // cannot fail
	if len(b) < commonLen {
		return false
	}
	// The header and its digest are read before the total length is checked.
	header := int(b[offHeaderLen])
	if s.headerDigest {
		header += digestLen
	}
	return header <= len(b) && int64(le.Uint32(b[offLen:])) <= int64(len(b))
}

// readData reads the data of p into buf, which has exactly its length.
func (s *stream) readData(p pdu, buf []byte) error {
	if p.dataLen == 0 {
		return nil
	}
	if _, err := s.r.Discard(p.padding); err != nil {
		return midPDU(err)
	}
	if err := s.read(buf); err != nil || !s.dataDigest {
		return err
	}
	got, err := s.readDigest()
	if err == nil && got != digest(buf) {
		return errDataDigest
	}
	return err
}

func (s *stream) readDigest() (uint32, error) {
	b := s.scratch[maxHeaderLen:]
	err := s.read(b)
	return le.Uint32(b), err
}

func (s *stream) read(b []byte) error {
	_, err := io.ReadFull(s.r, b)
	return midPDU(err)
}

func midPDU(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// buffers lends memory for the length of one write, so that an idle connection
// holds none.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// write sends the PDUs that build appends, in one piece. Calls to build are in
// the order of the wire.
func (s *stream) write(build func([]byte) []byte) error {
	_ = s.writing.Lock(context.Background()) // the holder has a deadline
	defer s.writing.Unlock()
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)

	*buf = build((*buf)[:0])
	err := s.conn.SetWriteDeadline(time.Now().Add(s.timeout))
	if err == nil {
		_, err = s.conn.Write(*buf)
	}
	if err != nil {
		s.broken.CompareAndSwap(nil, new(err))
		s.conn.Close() // nothing can follow half a PDU
	}
	return err
}

// cause returns why reading ended in err, which may only be that a failed write
// closed the connection.
func (s *stream) cause(err error) error {
	if broken := s.broken.Load(); broken != nil && !errors.Is(err, ErrProtocol) {
		return *broken
	}
	return err
}

// send sends one PDU.
func (s *stream) send(t pduType, flags byte, fields, data []byte) error {
	return s.write(func(b []byte) []byte { return s.append(b, t, flags, fields, data) })
}

// close ends the connection because of err, telling the peer if it is at fault.
// Only the reader may call it.
func (s *stream) close(err error) {
	defer s.conn.Close()
	v, ok := errors.AsType[*violation](err)
	if !ok {
		return
	}
	t := pduH2CTerm
	if s.controller {
		t = pduC2HTerm
	}
	if s.send(t, 0, le.AppendUint32(le.AppendUint16(nil, uint16(v.status)), v.info), v.header) == nil {
		s.linger()
	}
}

// linger gives the peer a moment to read our last PDU and close first. Closing with input
// unread sends a reset, which may overtake them.
func (s *stream) linger() {
	if s.conn.SetReadDeadline(time.Now().Add(min(s.timeout, time.Second))) == nil {
		_, _ = s.r.Discard(maxTransfer) // ends in an error either way
	}
}

// addrPort returns a as an IP address and port, or zero if it is not one.
func addrPort(a net.Addr) netip.AddrPort {
	if a == nil {
		return netip.AddrPort{}
	}
	ap, _ := netip.ParseAddrPort(a.String())
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}

// inZoneOf gives a link-local address the zone of via, the address of the peer
// from which it was learned.
func inZoneOf(a, via netip.Addr) netip.Addr {
	if a.IsLinkLocalUnicast() {
		return a.WithZone(via.Zone())
	}
	return a
}
