package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
)

// maxQueueEntries is the size of the largest admin queue that we grant.
const maxQueueEntries = 128

// A session is a server's end of one connection, and the controller that lives
// as long. One goroutine reads commands and performs them in order.
type session struct {
	*stream
	srv    *Server
	id     uint16
	socket net.Conn // beneath any TLS, so that closing it never waits

	// working is held while a command is performed or a hook runs.
	working wait.Mutex
	done    chan struct{} // closed when the connection has ended

	// These belong to the holder of working. Only the reading goroutine changes the
	// first group.
	peer      Peer
	connected bool // Connect has succeeded
	admitted  bool // Disconnected is due
	auth      authState
	deadline  time.Time     // for Connect
	keepAlive time.Duration // 0 if there is no timer
	config    nvme.CC
	queueSize uint32     // 0 without flow control
	transfers []transfer // commands that await their data; the first has had its R2T
	tag       uint16     // of that R2T

	entries *logs.Reader[fabrics.Entry, Peer]
	hosts   *logs.Reader[fabrics.HostEntry, Peer]
	told    [len(notices)]uint32 // the length in the last header that the peer read of each log
	begun   uint64               // the last generation of the discovery log that it began to read
	noted   bool                 // logs.Set.Read knows of the last read
	record  logs.Page[fabrics.Entry]
	held    []nvme.SQE // reads that wait for the log to be ready

	// Guarded by Server.mu.
	stage      stage
	name       fabrics.NQN        // that the controller gives; fixed by Connect
	cancelHook context.CancelFunc // nil unless a hook is running

	head   atomic.Uint32 // SQHD
	events eventState
}

// errRefused ends a connection whose Connect failed.
var errRefused = errors.New("the connection was refused")

func newSession(srv *Server, conn net.Conn, id uint16) *session {
	return &session{
		stream: newStream(conn, true, srv.cfg.Timeout), srv: srv, id: id, socket: conn,
		deadline: time.Now().Add(srv.cfg.Timeout), done: make(chan struct{}),
	}
}

// run serves the connection to its end, and returns why it ended.
func (s *session) run() error {
	err := s.cause(hook.Guard(s.srv.cfg.Logger, s.serve))
	close(s.done)
	dropped := s.reach(ended) == ended
	s.enableEvents(0)
	switch {
	case errors.Is(err, errRefused):
		s.linger()
	case err != nil && !errors.Is(err, io.EOF) && !dropped && s.srv.ctx.Err() == nil:
		s.log("discovery connection ended", err)
	}
	s.close(err)
	if s.auth.queue != nil {
		s.exit(err)
	}
	why := err
	if dropped || s.srv.ctx.Err() != nil {
		why = net.ErrClosed
	}
	_ = s.work(func() error { s.leave(why); return nil }) // a panic has been logged
	return err
}

// leave undoes admit, if that has succeeded.
func (s *session) leave(why error) {
	if !s.admitted {
		return
	}
	s.admitted = false
	s.entries.Close()
	s.hosts.Close()
	s.srv.zones.unlockAll(s)
	if s.srv.cfg.Disconnected != nil {
		s.srv.cfg.Disconnected(s.peer)
	}
	if s.srv.logs.Ended != nil {
		s.srv.logs.Ended(s.peer, why)
	}
}

// work calls f while no other command or hook of the connection is running.
func (s *session) work(f func() error) error {
	_ = s.working.Lock(context.Background()) // which never ends
	defer s.working.Unlock()
	return hook.Guard(s.srv.cfg.Logger, f)
}

// later is work in another goroutine, once start is closed or at once if it is nil.
// It does nothing after the connection has ended, and an error ends that.
func (s *session) later(start <-chan struct{}, f func() error) {
	s.srv.wg.Go(func() {
		if start != nil {
			select {
			case <-start:
			case <-s.done:
			}
		}
		err := s.work(func() error {
			select {
			case <-s.done:
				return nil
			default:
				return f()
			}
		})
		if err != nil {
			s.conn.Close()
		}
	})
}

func (s *session) serve() error {
	if err := s.conn.SetReadDeadline(s.deadline); err != nil {
		return err
	}
	// Asked for here because it may wait for the peer, as behind a proxy.
	s.peer.Remote, s.peer.Local = addrPort(s.conn.RemoteAddr()), addrPort(s.conn.LocalAddr())
	if s.srv.guard != nil {
		s.enter()
	}
	if s.srv.cfg.TLSKeys != nil {
		if err := s.startTLS(); err != nil {
			return err
		}
	}
	kickstart, err := s.accept(s.srv.cfg.Kickstart != nil)
	if err == nil && kickstart {
		return s.serveKickstart()
	}
	for err == nil {
		err = s.receive()
	}
	return err
}

func (s *session) log(msg string, err error) {
	s.srv.cfg.Logger.Info(msg, "peer", s.peer.Remote, "host", string(s.peer.Host.NQN), "err", err)
}

// logRefusal tells of something that the peer is refused.
func (s *session) logRefusal(what string, err error) {
	s.log(what+" refused", err)
	if s.srv.logs.Refused != nil {
		s.srv.logs.Refused(s.peer, fmt.Errorf("%s: %w", what, err))
	}
}

// allow sets the read deadline to d from now, or sooner if the peer still has to send a
// Connect or data.
func (s *session) allow(d time.Duration) error {
	deadline := time.Now().Add(d)
	switch {
	case !s.connected:
		deadline = s.deadline
	case len(s.transfers) > 0 && s.transfers[0].deadline.Before(deadline):
		deadline = s.transfers[0].deadline
	}
	return s.conn.SetReadDeadline(deadline)
}

// receive waits for one PDU and acts on it. Any PDU restarts the keep alive
// timer.
func (s *session) receive() error {
	idle := s.keepAlive
	if idle == 0 {
		idle = s.srv.cfg.IdleTimeout
	}
	if err := s.allow(idle); err != nil {
		return err
	}
	if _, err := s.r.Peek(1); err != nil {
		return err
	}
	// Moving a deadline earlier can wake another thread, so this skips it for the usual
	// PDU, which arrives whole.
	if !s.arrived() {
		if err := s.allow(s.timeout); err != nil {
			return err
		}
	}
	p, err := s.next(pduCommand, pduH2CData)
	switch {
	case err != nil:
		return err
	case p.typ() == pduH2CData:
		return s.receiveData(p)
	}
	return s.receiveCommand(p)
}

// appendResponse must be called from within write, so that SQHD never runs
// backwards.
func (s *session) appendResponse(b []byte, cid uint16, status nvme.Status, result uint64) []byte {
	cqe := nvme.NewCQE(cid, 0, uint16(s.head.Load()), status, result)
	return s.append(b, pduResponse, 0, cqe[:], nil)
}

// complete answers a command that returns no data.
func (s *session) complete(cid uint16, status nvme.Status, result uint64) error {
	return s.write(func(b []byte) []byte { return s.appendResponse(b, cid, status, result) })
}

// refuse fails a command that would fail again.
func (s *session) refuse(sqe *nvme.SQE, status nvme.Status) error {
	return s.complete(sqe.CID(), status|nvme.DNR, 0)
}

// checkBuffer checks that sqe describes a buffer for n bytes from us, within a limit.
func checkBuffer(sqe *nvme.SQE, n, limit uint64) nvme.Status {
	switch sgl := sqe.SGL(); {
	case n > limit:
		return nvme.StatusInvalidField
	case sgl.Type != nvme.SGLTransport:
		return nvme.StatusSGLType
	case uint64(sgl.Len) != n:
		return nvme.StatusSGLLength
	}
	return nvme.StatusSuccess
}

// deliver answers a command whose buffer has been checked with the data that
// read returns piece by piece. The response leaves with the last piece.
func (s *session) deliver(sqe *nvme.SQE, read func(offset, n int) []byte) error {
	return s.deliverResult(sqe, 0, read)
}

// deliverResult is deliver for a command that also has a result.
func (s *session) deliverResult(sqe *nvme.SQE, result uint64, read func(offset, n int) []byte) error {
	for offset, total := 0, int(sqe.SGL().Len); offset < total; offset += pieceLen {
		data := read(offset, min(pieceLen, total-offset))
		fields := span{cid: sqe.CID(), offset: uint32(offset), count: uint32(len(data))}.marshal()
		err := s.write(func(b []byte) []byte {
			if offset+len(data) < total {
				return s.append(b, pduC2HData, 0, fields[:], data)
			}
			return s.appendResponse(s.append(b, pduC2HData, flagLast, fields[:], data), sqe.CID(), nvme.StatusSuccess, result)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
